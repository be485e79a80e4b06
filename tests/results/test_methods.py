"""The methods cannot omit: every option of `fit`, and all that its steps record, has words or a reason."""

import copy
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nimble_lib
from nimble_lib.core.findings import Finding
from nimble_lib.fit_options import FitOptions
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock
from nimble_lib.results import files
from nimble_lib.results.files.references import bibtex_entries, published_masses
from nimble_lib.results.files.wording.model import PARAMETERS
from nimble_lib.survey.selection import DESI
from nimble_lib.table_fit import read
from nimble_lib.tables.write import write_catalogue

STORED = Path(__file__).parents[1] / "stored"
CURVE = {"r": np.arange(6.0, 16), "vcirc": np.full(10, 260.0), "vcirc_error": np.full(10, 1.0)}
MASSES = {"r": [50.0], "mass": [4e11], "mass_error": [5e10]}
DIRECT = {"survey": "desi"}
MEASURED = {"method": "df", "density": "power:-3.5"}
# For each option: the other options that it is tried with, and values that must each give another text.
OPTIONS = {
    "method": [(DIRECT, ["direct", "df", "paper"])],
    "knots": [({}, [None, (8, 60, 5)]), (DIRECT | {"method": "paper"}, [(8, 60, 5), (8, 60, 4)])],
    "survey": [
        ({"method": "direct"}, [DESI, replace(DESI, abs_b_min=31), replace(DESI, magnitude_max=20.6)])
    ],
    "complete": [({}, [False, True])],
    "density": [
        ({"method": "df"} | DIRECT, [None, "none", "counts", "power:-3", "power:-4", "broken:-2,-4,20"]),
        ({}, ["power:-3", "broken:-2,-4,20", "broken:-2,-4,25", lambda r: np.exp(-r / 20)]),
    ],
    "slope_error": [(MEASURED, [0.15, 0.3]), ({"density": "power:-3"}, [0.15, 0.3])],
    "columns": [({}, [None, {"radial_velocity_error": "20"}])],
    "where": [({}, [None, "abs(b) > 35", "abs(b) > 40"])],
    **{
        switch: [({}, [False, True]), (DIRECT, [False, True])]
        for switch in ("keep_clumps", "streaming", "reflex", "outliers")
    },
    "seed": [({}, [0, 1])],
    "sun": [({}, [None, (8.2, 11, 250, 7)])],
    "sun_error": [({}, [None, (1, 1, 1), (1, 0, 1)]), (DIRECT, [None, (1, 1, 1)])],
    "distance_scale": [(base, [None, (1, 0.02), (1, 0), (0.95, 0)]) for base in ({}, DIRECT)],
    "slope_prior": [({}, [None, (0, 0.1)])],
    "speed_limit": [({}, [None, 900, 1000])],
    "baryons": [({}, [None, "mcmillan2017", "none"]), (DIRECT, [None, "mcmillan2017", "none"])],
    "halo": [({}, [None, "contracted", "einasto"])],
}
EVIDENCE = {"rotation_curve": ["eilers2019", CURVE, ["eilers2019", CURVE]], "masses": [MASSES]}
OPTIONS_WITHOUT_WORDS = {"checkpoint": "it only keeps the chain", "cross_check": "it only warns"}
# What a fit records and the methods may leave out, because it did nothing to the mass.
RECORDS_WITHOUT_WORDS = {
    "how the search went": "evaluations passes settled curvature solution gain_over_gaussians gain_needed",
    "results that are given elsewhere": "best_radius wild_fraction",
    "fitted with the spline that the methods describe": "smoothing",
    "the settings hold a copy, which is worded": "priors",
}

# Settings that the options' own cases change, or without which there can be no text. The hash needs none.
SETTINGS_TRIED_ELSEWHERE = {"input_hash", "source", "stars", "kind", "inputs", "host", "density_source"}
SETTINGS_TRIED_ELSEWHERE |= {"density_name", "density_prior", "prior_from", "rotation_curves"}
SETTINGS_TRIED_ELSEWHERE |= {"usable_rows"}  # the rows that were left out are counted in its place


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    path = tmp_path_factory.mktemp("methods") / "stars.csv"
    write_catalogue(survey_mock(SphericalHalo(), 600, np.random.default_rng(0)), path)
    return path


@pytest.fixture(scope="module")
def fitted(catalogue):
    return nimble_lib.fit(catalogue, where="abs(b) > 32", lmc=1e11, **MEASURED)


@pytest.fixture(scope="module")
def joint(catalogue, fitted):
    north = nimble_lib.fit(catalogue, where="b > 0", method="df", density="broken:-2,-4,20", lmc="none")
    return nimble_lib.combine({"all": fitted, "north": north}, rotation_curve=CURVE, masses=MASSES)


def words(result):
    return " ".join(result.methods().split())


def with_records(result, settings=None, diagnostics=None):
    estimate = replace(
        result.estimate, diagnostics=result.diagnostics if diagnostics is None else diagnostics
    )
    changed = replace(result, estimate=estimate, settings=result.settings if settings is None else settings)
    if (changed.host.baryons, changed.host.halo) == (result.host.baryons, result.host.halo):
        vars(changed)["halo"] = result.halo  # it would be the same, and takes time
    return changed


def test_no_option_lacks_a_case():
    assert FitOptions.names() == OPTIONS.keys() | EVIDENCE.keys() | {"lmc"} | OPTIONS_WITHOUT_WORDS.keys()


@pytest.mark.parametrize("option", OPTIONS)
def test_each_value_of_an_option_gives_another_text(option, catalogue, fitted):
    """The table is read with the options, as `fit` does, and that record is put into one finished fit."""
    source = catalogue if option in ("columns", "where") else fitted.stars  # the second is read sooner
    for others, values in OPTIONS[option]:
        texts = set()
        for value in values:
            table = read(catalogue.name, source, FitOptions(**others, **{option: value}))
            settings = json.loads(json.dumps(table.record())) | {"source": catalogue.name}
            texts.add(words(with_records(fitted, settings, {})))
        assert len(texts) == len(values), (others, values)


def test_each_choice_for_the_lmc_and_each_outcome_gives_another_text(fitted):
    record = fitted.diagnostics["lmc"]
    cases = [{}, {"mass": [2e11] * 3}, {"shift": [[50, -0.5]]}]
    cases += [
        {"choice": "auto", "outcome": outcome}
        for outcome in ("corrected", "not_shown", "elsewhere", "refused")
    ]
    cases += [{"choice": "none", "outcome": outcome} for outcome in ("ignored", "not_shown")]
    texts = set()
    for case in cases:
        host = fitted.settings["host"] | {"lmc": (record | case)["choice"]}
        diagnostics = fitted.diagnostics | {"lmc": record | case}
        texts.add(words(with_records(fitted, fitted.settings | {"host": host}, diagnostics)))
    assert len(texts) == len(cases)


def test_each_curve_and_table_of_masses_gives_another_text(fitted):
    cases = [{}, *({option: value} for option, values in EVIDENCE.items() for value in values)]
    assert len({words(nimble_lib.combine([fitted], **case)) for case in cases}) == len(cases)


@pytest.mark.parametrize("which", ["fitted", "joint"])
def test_all_that_a_fit_records_has_words_or_a_reason(which, request):
    result = request.getfixturevalue(which)
    excused = {key for keys in RECORDS_WITHOUT_WORDS.values() for key in keys.split()}
    if result.parts:
        excused.add("lmc")  # a copy of the leading table's own
    for key in result.diagnostics.keys() - excused - {"inputs"}:
        without = {name: value for name, value in result.diagnostics.items() if name != key}
        assert words(with_records(result, diagnostics=without)) != words(result), key


@pytest.mark.parametrize("which", ["fitted", "joint"])
def test_every_setting_that_is_no_option_has_words_or_a_reason(which, request):
    result = request.getfixturevalue(which)
    for key in result.settings.keys() - FitOptions.names() - SETTINGS_TRIED_ELSEWHERE:
        without = {name: value for name, value in result.settings.items() if name != key}
        if result.settings[key]:
            assert words(with_records(result, without)) != words(result), key


def test_a_fitted_cut_is_described(fitted):
    edge = {
        "measure": "Galactocentric speed",
        "upper": True,
        "speed": 301,
        "error": 2,
        "width": 9,
        "leak": 0.02,
    }
    result = with_records(fitted, diagnostics=fitted.diagnostics | {"velocity_cut": edge | {"edges": [edge]}})
    assert r"Galactocentric speed below $301.0\pm2.0$" in words(result)
    assert "contradict" not in words(result)
    declared = with_records(result, result.settings | {"speed_limit": 400})
    assert "contradict" in words(replace(declared, findings=(Finding("speed_limit_contradicted", ""),)))
    assert "lets 2.0~per cent" in words(result)
    assert "Galactocentric speed below 301 +- 2 km/s" in repr(result)


def test_every_calibration_parameter_has_words(fitted):
    assert fitted.estimate.calibration[0].keys() <= {*PARAMETERS, "lmc_mass"}


def test_a_joint_fit_says_what_was_done_to_each_input(joint):
    parts = copy.copy(joint.parts)
    removed = {"clumps": {"removed": 1038, "groups": []}}
    parts["north"] = with_records(parts["north"], diagnostics=parts["north"].diagnostics | removed)
    text = words(replace(joint, parts=parts))
    (shift,) = joint.diagnostics["curve_shifts"].values()
    added = max(each["added_error"] for each in joint.diagnostics["inputs"])
    shared = joint.diagnostics["shared_stars"][0]["found"]["stars"]
    for expected in (
        "1,038 that a search",
        f"shifted the curve by ${shift:+.1f}$",
        f"{100 * added:.0f}~per cent for",
        f"have {shared} stars in common",
        r"For \texttt{all}, we tied the density that $f$ implies to a measured one",
        "a power law of slope $-3.5$",
        "a power law whose slope breaks from $-2$ to $-4$ at 20~kpc",
        r"we fixed the LMC's mass at $1\times10^{11}",
        r"For \texttt{north}, we did not correct for the Large Magellanic Cloud",
    ):
        assert expected in text


def test_clusters_and_satellites_are_not_called_stars(fitted):
    few = with_records(fitted, fitted.settings | {"stars": 150, "source": "clusters.csv"})
    assert "150 tracers" in words(few)
    assert not re.search(r"\bstars?\b", words(few) + repr(few))
    assert f"{fitted.settings['stars']} stars" in words(fitted)


@pytest.mark.parametrize("folder", ["version_1", "version_2/fit", "version_2/joint", "version_3/joint"])
def test_an_old_result_claims_nothing_that_its_release_did_not_do(folder):
    text = words(nimble_lib.load(STORED / folder))
    assert "We did not correct for the Large Magellanic Cloud" in text
    assert "The prior on the logarithmic slope of the density" not in text


def test_every_citation_has_its_entry():
    wording = "".join(path.read_text("utf-8") for path in Path(files.__file__).parent.glob("wording/*.py"))
    cited = {*re.findall(r"[A-Z][A-Za-z]+\d{4}", wording), "McMillan2017"}
    assert cited | {paper["key"] for paper in published_masses() + published_masses("m200")} <= {
        *bibtex_entries()
    }
