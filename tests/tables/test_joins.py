"""Files of several tables, and columns that compete for a role."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from nimble_lib.core.errors import InputError
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.read import read_sample


def save(parts, path):
    if path.suffix == ".fits":
        hdus = [fits.BinTableHDU(Table(columns), name=name) for name, columns in parts.items()]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
        return path
    with h5py.File(path, "w") as file:
        for name, columns in parts.items():
            if path.stem == "records":
                file[name] = Table(columns).as_array()
            else:
                for label, values in columns.items():
                    file[f"{name}/{label}"] = values
    return path


@pytest.fixture(params=["stars.fits", "groups.h5", "records.h5"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.fixture
def desi(bare, rng):
    """The layout of DESI's mwsall: two pipelines, the targets with Gaia DR2, and Gaia DR3."""
    velocity, error = bare.pop("radial_velocity"), bare.pop("radial_velocity_error")
    target = {"TARGETID": 10**16 + 977 * np.arange(300), "TARGET_RA": bare["ra"], "TARGET_DEC": bare["dec"]}
    few = np.where(np.arange(300) < 12, 1, np.nan)
    older = {name: bare[name.lower()] + rng.normal(0, 0.1, 300) for name in ("PMRA", "PMDEC")}
    gaia = {name.upper(): values for name, values in bare.items()}
    return {
        "RVTAB": target | {"VRAD": velocity, "VRAD_ERR": error, "FEH": np.linspace(-3, 0, 300)},
        "SPTAB": target | {"RV_ADOP": (velocity + 1) * few, "RV_ERR": 2 * error, "FEH": np.zeros(300)},
        "FIBERMAP": target | older | {"GAIA_PHOT_G_MEAN_MAG": bare["phot_g_mean_mag"] + 0.02},
        "SCORES": {"TARGETID": target["TARGETID"]},
        "GAIA": gaia | {"RADIAL_VELOCITY": (velocity + 3) * few, "RADIAL_VELOCITY_ERROR": 5 * few},
    }


def test_desis_extensions_need_one_choice(desi, path, stars, advice, assert_same):
    with pytest.raises(InputError, match=r"could each be radial_velocity.*300") as refusal:
        read_sample(save(desi, path), survey=DESI)
    chosen = advice(refusal.value)
    assert chosen == {"radial_velocity": "VRAD"}
    reading = read_sample(path, chosen, DESI)
    assert_same(reading.sample, stars)
    assert reading.warnings == () and "joined row by row" in reading.report[0]
    assert "  'GAIA.PMRA' is used, and not 'FIBERMAP.PMRA': it has errors beside it." in reading.report


@pytest.mark.parametrize("name", ["GAIA.RADIAL_VELOCITY", "/gaia/radial_velocity", "RADIAL_VELOCITY"])
def test_a_column_of_any_part_can_be_named_and_brings_its_error(name, desi, path):
    sample = read_sample(save(desi, path), {"radial_velocity": name}, DESI).sample
    assert sample.radial_velocity_error[np.isfinite(sample.radial_velocity)].tolist() == [5] * 12


def test_a_shared_name_is_cut_on_with_its_part(desi, path):
    settings = save(desi, path), {"radial_velocity": "RVTAB.VRAD"}, DESI, False
    assert len(read_sample(*settings, where=["RVTAB.FEH < -1.5"]).sample) == 150
    with pytest.raises(InputError, match=r"RVTAB\.FEH"):
        read_sample(*settings, where=["FEH < -1.5"])
    with pytest.raises(InputError, match=r"'FIBERMAP.PMRA' and 'GAIA.PMRA' could each be"):
        read_sample(path, {"radial_velocity": "VRAD", "pmra": "PMRA"}, DESI)


@pytest.mark.parametrize(("link", "cause"), [("dec", "positions"), ("source_id", "'source_id'"), ("", "299")])
def test_tables_whose_rows_do_not_match_are_never_joined(link, cause, bare, path):
    bare["source_id"] = np.arange(300)
    order = np.arange(300)[::-1] if link else np.arange(299)
    spectra = {"VRAD": bare["radial_velocity"] + 1, "VRAD_ERR": np.ones(300)}
    spectra |= {link: bare[link]} if link else {}
    save({"GAIA": bare, "RV": {name: values[order] for name, values in spectra.items()}}, path)
    reading = read_sample(path, survey=DESI)
    assert np.all(reading.sample.radial_velocity == bare["radial_velocity"])
    assert "'VRAD'" in reading.warnings[0] and cause in reading.warnings[0]
    for name in ("VRAD", "RV.VRAD"):
        with pytest.raises(InputError, match=cause.replace("299", "rows")):
            read_sample(path, {"radial_velocity": name}, DESI)


def test_one_of_two_samples_is_picked_by_naming_a_column(points, path, advice):
    other = {name: values[::-1] * 1.1 for name, values in points.items()}
    with pytest.raises(InputError, match="2 tables") as refusal:
        read_sample(save({"A": points, "B": other}, path))
    assert np.all(read_sample(path, advice(refusal.value)).sample.velocity[:, 2] == points["vz"])
    assert np.all(read_sample(path, {"x": "B.x"}).sample.velocity[:, 2] == other["vz"])


def test_positions_and_velocities_in_two_groups(points, path):
    six = np.column_stack(list(points.values()))
    sample = read_sample(save({"A": {"pos": six[:, :3]}, "B": {"vel": six[:, 3:]}}, path)).sample
    assert np.all(np.c_[sample.position, sample.velocity] == six)


def test_a_copy_of_a_column_needs_no_choice_but_is_named(bare, stars, assert_same):
    bare |= {
        "_RAJ2000": bare["ra"] + 1e-5,
        "RV": np.where(np.arange(300) < 9, bare["radial_velocity"], np.nan),
    }
    reading = read_sample(bare, survey=DESI)
    assert_same(reading.sample, stars)
    assert "and not 'RV', which adds no other values" in " ".join(reading.report)
    bare["RV"][0] += 5
    with pytest.raises(InputError, match="could each be"):
        read_sample(bare, survey=DESI)


@pytest.mark.parametrize(
    "names",
    [
        "GAIAEDR3_PMRA GAIAEDR3_PMRA_ERROR GAIAEDR3_PMDEC GAIAEDR3_PMDEC_ERROR Vrad Vrad_err dist_adpt "
        "dist_adpt_err",
        "GAIAEDR3_PMRA GAIAEDR3_PMRA_ERROR GAIAEDR3_PMDEC GAIAEDR3_PMDEC_ERROR VHELIO_AVG VERR d d_error",
        "PMRA PMRA_ERR PMDEC PMDEC_ERR RV_ADOP RV_ADOP_UNC DIST_ADOP DIST_ADOP_UNC",
        "pmRA e_pmRA pmDE e_pmDE RVel e_RVel D e_D",
    ],
    ids=["H3", "APOGEE", "SEGUE", "LAMOST"],
)
def test_the_surveys_labels(names, with_distances, stars, assert_same):
    roles = "pmra pmra_error pmdec pmdec_error radial_velocity radial_velocity_error dist e_dist"
    for role, name in zip(roles.split(), names.split(), strict=True):
        with_distances[name] = with_distances.pop(role)
    reading = read_sample(with_distances | {"VSCATTER": np.ones(300)})
    assert_same(reading.sample, stars)
    assert reading.warnings == ()
