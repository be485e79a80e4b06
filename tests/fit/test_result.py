"""What `fit` returns: its quantities, its pictures, and its trip to disk and back."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

import nimble_lib
from nimble_lib import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.units import G
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit


@pytest.fixture(scope="module")
def everything(stars):
    switches = {"streaming": True, "reflex": True, "outliers": True, "cross_check": False}
    return nimble_lib.fit(stars.select(slice(600)), survey="desi", **switches)


def test_quantities_agree_with_each_other(clean):
    table = clean.table()
    row = table[np.flatnonzero(table["r"] == 100 * u.kpc)[0]]
    assert u.allclose(clean.mass(0.1 * u.Mpc), u.Quantity([row[f"mass_p{p}"] for p in (16, 50, 84)]))
    assert row["vcirc_p50"].value == pytest.approx(np.sqrt(G * row["mass_p50"].value / 100), rel=1e-4)
    assert clean.mass([20, 30]).shape == (3, 2)
    assert np.median(clean.nfw()["m200"]).value == pytest.approx(1e12, rel=0.2)


@pytest.mark.parametrize("radius", [1e4, -1, np.nan, 3 * u.s, "far"])
def test_a_radius_off_the_profile_is_refused(clean, radius):
    with pytest.raises(InputError):
        clean.mass(radius)


def test_all_of_a_fit_survives_saving(everything, tmp_path):
    everything.save(tmp_path, figures=False)
    again = nimble_lib.load(tmp_path)
    for name in ("settings", "diagnostics", "warnings", "report"):
        assert getattr(again, name) == getattr(everything, name)
    assert repr(again) == repr(everything) and "Reflex" in repr(again) and "Rotation" in repr(again)
    assert np.array_equal(again.profile.mass, everything.profile.mass)
    assert np.array_equal(again.outliers(), everything.outliers())
    assert len(again.plot().axes) == 3 and len(again.plot_checks().axes) == 10  # with residuals


def test_a_files_name_stays_text(clean, tmp_path):
    named = replace(
        clean, settings=clean.settings | {"source": r"$\frac{$.csv"}, findings=(Finding("any", "<script>"),)
    )
    named.save(tmp_path)
    assert "&lt;script&gt;" in named._repr_html_() and (tmp_path / "mass_profile.png").stat().st_size


def test_a_fit_that_constrains_no_radius_is_refused(clean, halo, rng, monkeypatch):
    narrow = replace(clean.estimate, profile=replace(clean.profile, constrained=(21.0, 21.0)))
    monkeypatch.setattr(ErrorFreeFit, "estimate", lambda *_: narrow)
    with pytest.raises(InputError, match="no range of radii"):
        nimble_lib.fit(halo.sample(500, rng), keep_clumps=True)
