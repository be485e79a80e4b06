"""The table of systematic errors: how it is read, how it is measured, and whether it is still true."""

import copy

import numpy as np
import pytest
from astropy.table import vstack

from nimble_lib import InputError
from nimble_lib.paper.calibration import Scores
from nimble_lib.paper.error_calibration import (
    LEAST,
    measure_systematics,
    probe_fits,
    stale_entries,
)
from nimble_lib.results.systematics import (
    shared_correlation,
    systematic_correlation,
    systematic_fraction,
    systematics_table,
)

PAIRS = [(method, kind) for method in ("direct", "paper") for kind in ("particles", "survey", "density")]
PAIRS += [("df", "particles"), ("df", "sky"), ("df", "density")]
RADIUS = np.geomspace(5, 100, 9)


@pytest.mark.parametrize(("method", "kind"), PAIRS)
def test_the_table_is_interpolated_and_held_beyond_its_ends(method, kind):
    radius, stored = systematics_table()["radius"], systematics_table()["fraction"][method][kind]
    asked = [0.01, *radius, 1e4, np.sqrt(radius[2] * radius[3])]
    expected = [stored[0], *stored, stored[-1], (stored[2] + stored[3]) / 2]
    floor = systematics_table()["particle_floor" if kind == "particles" else "floor"][method]
    np.testing.assert_allclose(systematic_fraction(method, kind, asked), np.maximum(expected, floor))
    assert LEAST <= min(stored) <= max(stored) < 1


def test_the_correlation_is_one_that_errors_can_have():
    matrix = systematic_correlation(np.geomspace(0.1, 300, 60))
    assert np.all(np.diag(matrix) == 1) and np.linalg.eigvalsh(matrix).min() > 0
    assert np.all(np.diff(matrix[0]) < 0)
    assert systematic_correlation([1, np.e], 1.0)[0, 1] == pytest.approx(2 / np.e)
    assert 0 <= shared_correlation() <= 1 and 0 <= shared_correlation(same_method=False) <= 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("jeans", "survey", [10]), "Choose"),
        (("direct", "sky", [10]), "direct with particles, "),
        (("direct", "survey", [0, 10]), "positive"),
        (("direct", "survey", [np.nan]), "finite"),
    ],
)
def test_bad_requests_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        systematic_fraction(*arguments)


def test_the_side_of_the_band_that_faces_the_truth_counts():
    scores = Scores({"error": [[0.25, -0.2, 0.1]], "low": [[0.1, -0.9, -0.1]], "high": [[0.9, -0.08, 0.2]]})
    np.testing.assert_allclose(scores.needed_systematic(), [[0.2 / 1.25, 0.16 / 0.8, 0]])


def invented_scores(galaxies, systematic, band, shared, method="df", kind="sky", band_length=0.7):
    """Two samples of each galaxy, whose errors are drawn as the table describes them."""
    rng, rows = np.random.default_rng(0), []
    root, own = (
        np.linalg.cholesky(systematic_correlation(RADIUS, 0.7)),
        systematic_correlation(RADIUS, band_length),
    )
    for galaxy in range(galaxies):
        common, *apart = rng.standard_normal((3, 9)) @ root.T
        for sample, part in enumerate(apart):
            error = systematic * (np.sqrt(shared) * common + np.sqrt(1 - shared) * part)
            error = np.expm1(error + band * np.linalg.cholesky(own) @ rng.standard_normal(9))
            error[: galaxy % 3] = np.nan
            low, high = error - band * (1 + error), error + band * (1 + error)
            labels = {"galaxy": galaxy, "sample": sample, "method": method, "kind": kind, "radius": RADIUS}
            rows.append(labels | {"error": error, "low": low, "high": high, "correlation": own})
    return Scores(rows)


def measured(*scores):
    return measure_systematics(vstack(scores), np.random.default_rng(1))


def test_a_known_systematic_error_is_recovered():
    systematic = np.geomspace(0.07, 0.14, 9)
    table = measured(invented_scores(400, systematic, 0.06, 0.6, band_length=0.1))
    # 400 galaxies fix each number to about 4%. The bands' own short correlation must not leak in.
    np.testing.assert_allclose(table["fraction"]["df"]["sky"], systematic, rtol=0.12)
    assert table["correlation_length"] == pytest.approx(0.7, rel=0.15)
    assert table["shared"]["same method"] == pytest.approx(0.6, abs=0.1)
    assert 0.01 < table["uncertainty"]["same method"] < 0.06


def test_samples_that_differ_only_by_chance_share_nearly_all():
    table = measured(invented_scores(30, 0.06, 0.03, 1.0, "direct", "particles"))
    assert list(table["shared"]) == ["same selection"] and table["shared"]["same selection"] > 0.9


def test_wide_intervals_do_not_hide_the_systematic_error():
    wide = [("paper", "survey"), ("direct", "survey"), ("df", "sky")]
    scores = vstack([invented_scores(30, 0.1, 0.03, 0.5, *pair) for pair in wide])
    scores["low"], scores["high"] = scores["low"] - 1, scores["high"] + 1
    fraction = measured(scores, invented_scores(30, 0.1, 0.03, 0.5, "direct", "particles"))["fraction"]
    np.testing.assert_allclose(fraction["df"]["sky"], LEAST, atol=0.005)
    for method in ("direct", "paper"):
        np.testing.assert_allclose(fraction[method]["survey"], fraction["direct"]["particles"], atol=0.01)


def test_an_outlying_fit_counts_as_any_other_miss():
    curves = []
    for shift in (0.6, 30):
        scores = invented_scores(30, 0.1, 0.03, 0.5)
        for name in ("error", "low", "high"):
            scores[name][0] += shift
        curves.append(measured(scores)["fraction"]["df"]["sky"])
    np.testing.assert_allclose(*curves, atol=0.0011)  # the table's last digit


def test_outside_galaxies_set_the_floor_and_each_counts_once():
    """One galaxy errs by a half in 90 fits, and four others by 5 to 20% in one fit each."""
    labels = {"method": "df", "kind": "sky", "radius": 20.0, "other": 0.0}
    errors = {"a": [0.5] * 90, "b": [0.2], "c": [0.15], "d": [0.1], "e": [0.05]}
    rows = [
        labels | {"galaxy": name, "sample": i % 3} | dict.fromkeys(("error", "low", "high"), x / (1 - x))
        for name, each in errors.items()
        for i, x in enumerate(each)
    ]
    table = measure_systematics(invented_scores(30, 0.04, 0.03, 0.5), np.random.default_rng(1), Scores(rows))
    assert table["floor"] == {"df": 0.2} and table["particle_floor"] == {"df": 0.0}
    assert table["floor_without"]["floor"]["df"] == {"a": 0.15, "b": 0.15, "c": 0.2, "d": 0.2, "e": 0.2}


def test_wide_surveys_do_not_hide_the_misses_on_particles():
    """Each galaxy's particles err by a fifth, and its many surveys are covered by their own intervals."""
    sharp = {"kind": "particles", "sample": "as given", "error": 0.25, "low": 0.25, "high": 0.25}
    wide = [{"kind": "sky", "sample": f"{n}", "error": 0.25, "low": -0.5, "high": 1.0} for n in range(3)]
    labels = {"method": "df", "radius": 20.0, "other": 0.0}
    outside = Scores([labels | {"galaxy": name} | row for name in "abc" for row in (sharp, *wide)])
    ensemble = vstack([invented_scores(30, 0.04, 0.03, 0.5, kind=kind) for kind in ("particles", "sky")])
    table = measure_systematics(ensemble, np.random.default_rng(1), outside)
    assert table["particle_floor"] == {"df": 0.2} and table["floor"] == {"df": 0.0}


def test_a_changed_table_is_stale():
    stored = systematics_table()
    changed = copy.deepcopy(stored)
    assert stale_entries(stored, changed) == []
    changed["fraction"]["df"]["sky"][4] *= 1.4
    changed["probes"]["direct, particles"][1][0] += 0.03
    assert stale_entries(stored, changed) == ["the probe direct, particles", "df, sky"]


def test_the_library_table_was_measured_with_these_methods():
    stale = stale_entries(systematics_table(), {"probes": probe_fits()})
    assert stale == [], (
        "A method or the ensemble has changed. Measure the table again: see docs/validation.md."
    )
