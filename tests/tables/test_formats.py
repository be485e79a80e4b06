import bz2
import gzip
import lzma
import pickle
import subprocess
import sys
import zipfile

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import write_hdf5
from nimble_lib.mocks.mock import Mock
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.formats import limits
from nimble_lib.tables.formats.sources import open_table
from nimble_lib.tables.read import read_sample
from nimble_lib.tables.write import write_catalogue, write_particles

WITH_UNITS = {
    "ascii.ecsv": {},
    "fits": {},
    "votable": {},
    "parquet": {},
    "hdf5": {"path": "stars", "serialize_meta": True},
    "ascii.ipac": {},
    "ascii.mrt": {},
}
WITHOUT_UNITS = ["csv", "tab", "basic", "commented_header", "fixed_width", "fixed_width_two_line", "rst"]


def save(table, path, form, **options):
    table.write(path, format=form, **WITH_UNITS.get(form, {}) | options)
    return path


def with_gaps(table, stars):
    """Mask some cells, over values that would otherwise be read."""
    table = Table(table, masked=True)
    table["radial_velocity"].mask[::3] = True
    table["name"] = [f"RRL {number}" for number in range(len(table))]
    expected = stars.select(np.arange(len(stars)))
    expected.radial_velocity[::3] = expected.radial_velocity_error[::3] = np.nan
    return table, expected


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("form", [*WITH_UNITS, *(f"ascii.{name}" for name in WITHOUT_UNITS)])
def test_every_format_gives_the_same_stars(form, packed, star_table, stars, tmp_path, assert_same):
    if form in WITH_UNITS:
        for name, unit in {"pmra": "arcsec/yr", "radial_velocity": "m/s", "dec": "rad"}.items():
            star_table[name] = star_table[name].to(unit)
    table, expected = with_gaps(star_table, stars)
    path = save(table, tmp_path / "stars", form)  # no suffix: the contents tell the format
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    reading = read_sample(path, survey=DESI)
    assert_same(reading.sample, expected)
    assert reading.warnings == ()


@pytest.mark.parametrize("form", [*WITH_UNITS, "ascii.csv", "ascii.basic"])
def test_any_column_can_be_read_as_text(form, star_table, stars, tmp_path):
    table = with_gaps(star_table, stars)[0][:4]
    with open_table(save(table, tmp_path / "stars", form)) as raw:
        assert raw.text(raw.names.index("name")).tolist() == ["RRL 0", "RRL 1", "RRL 2", "RRL 3"]
        assert (raw.text(raw.names.index("radial_velocity")) == "").tolist() == [True, False, False, True]


@pytest.mark.parametrize("options", [{}, {"delimiter": ","}, {"serialize_method": "data_mask"}])
def test_ecsv_is_read_as_astropy_reads_it(options, star_table, stars, tmp_path, assert_same):
    path = save(with_gaps(star_table, stars)[0], tmp_path / "stars.ecsv", "ascii.ecsv", **options)
    ours, astropys = read_sample(path, survey=DESI), read_sample(Table.read(path), survey=DESI)
    assert_same(ours.sample, astropys.sample, 1e-14)
    assert ours.report[1:] == astropys.report[1:]


@pytest.mark.parametrize("suffix", ["csv", "ecsv"])
def test_a_plain_file_is_read_without_astropy_and_agrees_with_it(suffix, stars, tmp_path, assert_same):
    write_catalogue(stars, path := tmp_path / f"stars.{suffix}", DESI)
    assert_same(read_sample(path, survey=DESI).sample, stars)
    assert_same(read_sample(Table.read(path), survey=DESI).sample, stars)
    script = (
        "import sys; from nimble_lib.tables.read import read_sample as read; "
        "from nimble_lib.tables.survey_file import read_survey; "
        "read(sys.argv[1], survey=read_survey('desi')); sys.exit('astropy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 0


def test_written_distance_errors_survive_when_they_are_not_the_surveys(stars, tmp_path, assert_same):
    varied = stars.select(np.arange(len(stars)))
    varied.distance_modulus_error[::2] = 0.05
    for survey in (None, DESI):
        write_catalogue(varied, tmp_path / "stars.csv", survey)
        assert_same(read_sample(tmp_path / "stars.csv", survey=survey).sample, varied)


@pytest.mark.parametrize("compress", [bz2.compress, lzma.compress, "zip"])
def test_other_compressions(compress, stars, tmp_path, assert_same):
    write_catalogue(stars, plain := tmp_path / "stars.csv")
    if compress == "zip":
        with zipfile.ZipFile(tmp_path / "packed", "w") as archive:
            archive.write(plain)
    else:
        (tmp_path / "packed").write_bytes(compress(plain.read_bytes()))
    assert_same(read_sample(tmp_path / "packed").sample, stars)


def test_tables_in_memory_are_read_and_left_alone(star_table, bare, stars, assert_same):
    bare["unused"] = np.zeros(len(stars))
    with_coordinates = QTable(star_table)
    with_coordinates["place"] = SkyCoord(with_coordinates["ra"], with_coordinates["dec"]).galactic
    with_coordinates.remove_columns(["ra", "dec"])
    with_coordinates["pmra"] = with_coordinates["pmra"].to(u.uas / u.yr)
    before = with_coordinates["pmra"].copy()
    for source in (star_table, bare, star_table.as_array(), with_coordinates):
        assert_same(read_sample(source, survey=DESI).sample, stars)
    assert np.all(with_coordinates["pmra"] == before)


def test_a_data_frame(star_table, stars, assert_same):
    pytest.importorskip("pandas")
    assert_same(read_sample(star_table.to_pandas(), survey=DESI).sample, stars)


def test_a_journal_table_with_positions_in_seven_columns(star_table, stars, tmp_path, assert_same):
    writable = ~((star_table["dec"] > -1) & (star_table["dec"] < 0))  # astropy's writer loses the sign of −00
    star_table, stars = star_table[writable], stars.select(writable)
    place = SkyCoord(star_table["ra"], star_table["dec"])
    star_table.remove_columns(["ra", "dec"])
    star_table["place"] = place
    path = save(star_table, tmp_path / "table1.txt", "ascii.mrt")
    assert "DE-" in path.read_text()
    assert_same(read_sample(path, survey=DESI).sample, stars, 1e-6)

    # VizieR keeps the description in a ReadMe beside the rows.
    lines = path.read_text().splitlines(keepends=True)
    (tmp_path / "ReadMe").write_text("".join(lines[: -len(stars)]).replace("table.dat", "rows.dat"))
    (tmp_path / "rows.dat.gz").write_bytes(gzip.compress("".join(lines[-len(stars) :]).encode()))
    assert_same(read_sample(tmp_path / "rows.dat.gz", survey=DESI).sample, stars, 1e-6)


def test_the_sample_is_found_among_several_tables(star_table, stars, tmp_path, assert_same):
    notes, sample = fits.table_to_hdu(Table({"ra": [1.0]})), fits.table_to_hdu(star_table)
    fits.HDUList([fits.PrimaryHDU(), notes, sample]).writeto(tmp_path / "one.fits")
    assert_same(read_sample(tmp_path / "one.fits", survey=DESI).sample, stars)
    fits.HDUList([fits.PrimaryHDU(), sample, sample.copy()]).writeto(tmp_path / "two.fits")
    with pytest.raises(InputError, match="2 tables"):
        read_sample(tmp_path / "two.fits", survey=DESI)


def test_the_null_of_a_fits_integer_column_is_missing(star_table, tmp_path):
    speeds = np.array(star_table["radial_velocity"]).round().astype("i4")
    star_table["radial_velocity"] = np.ma.array(speeds, mask=np.arange(len(speeds)) == 4, fill_value=777)
    velocity = read_sample(save(star_table, tmp_path / "s.fits", "fits"), survey=DESI).sample.radial_velocity
    assert np.flatnonzero(np.isnan(velocity)).tolist() == [4]


def test_error_free_samples(points, rng, tmp_path):
    six = np.column_stack(list(points.values()))
    particles = Particles(six[:, :3], six[:, 3:], rng.uniform(1, 2, len(six)))
    write_particles(particles, tmp_path / "a.ecsv")
    Mock("halo", "test", particles, np.arange(1.0, 3), np.ones(2)).save(tmp_path / "b.h5")
    np.savetxt(tmp_path / "c.dat", six, header="a title of just six words")
    np.save(tmp_path / "d.npy", six)
    vectors = Table({"pos": six[:, :3] * 1000, "vel": six[:, 3:]}, units={"pos": "pc"})
    vectors.write(tmp_path / "e.fits")
    vectors.write(tmp_path / "f.parquet")
    for path in tmp_path.iterdir():
        sample = read_sample(path).sample
        np.testing.assert_allclose(np.c_[sample.position, sample.velocity], six, rtol=1e-10)
        if path.stem in "ab":
            np.testing.assert_allclose(sample.weight, particles.weight)


def test_hdf5_arrays_with_a_scaled_unit(points, tmp_path):
    six = np.column_stack(list(points.values()))
    with h5py.File(path := tmp_path / "halo.hdf5", "w") as file:
        file["x"], file["v"] = six[:, :3] * 0.73, six[:, 3:].T
        file["x"].attrs["unit"] = "kpc/h"
    with pytest.raises(InputError, match="value of 1/h"):
        read_sample(path)
    sample = read_sample(path, {"x": "x:1.36986kpc"}).sample
    np.testing.assert_allclose(np.c_[sample.position, sample.velocity], six, rtol=1e-5)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no rows"),
        (b"ra,dec\n", "no rows"),
        (pickle.dumps({"ra": 1}), "pickle"),
        (bytes(range(256)) * 9, "neither text"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1", "LFS"),
        (b"\x1f\x8b\x08 cut short", "could not be read"),
        (b'<?xml version="1.0"?><VOTABLE><STREAM href="rows.fits"/></VOTABLE>', "outside the file"),
        (b"1," * 600_000, "line longer"),
        (b"1," * 2500 + b"1\n", "2,501 columns"),
        (gzip.compress(b"1 2 3 4 5 6\n" * 6_000_000), "200 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused(content, cause, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_sample(tmp_path / "file")


def test_other_sources_are_refused(tmp_path):
    with write_hdf5(tmp_path / "fit.h5", "fit"):
        pass
    for source, cause in (
        (tmp_path, "not a plain file"),
        (tmp_path / "absent.csv", "does not exist"),
        (tmp_path / "fit.h5", "not a mock"),
        (None, "not a table"),
        ({"x": [1], "y": [1, 2]}, "could not be read"),
    ):
        with pytest.raises(InputError, match=cause):
            read_sample(source)


def test_too_many_rows_are_refused_before_they_are_read(tmp_path):
    assert limits.MAX_ROWS >= 10_000_000
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        for name in "xv":
            file.create_dataset(name, (10**11, 3), "f8", chunks=True)  # declared, and never filled
    with pytest.raises(InputError, match="limit of 20,000,000 rows"):
        read_sample(tmp_path / "huge.h5")


def test_limits_hold_for_text_and_for_unpacked_size(stars, tmp_path, monkeypatch):
    write_catalogue(stars, path := tmp_path / "stars.csv")
    (tmp_path / "stars.gz").write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setattr(limits, "MAX_ROWS", len(stars) - 1)
    with pytest.raises(InputError, match="rows"):
        read_sample(path)
    monkeypatch.setattr(limits, "MAX_BYTES", path.stat().st_size - 1)
    with pytest.raises(InputError, match="uncompressed"):
        read_sample(tmp_path / "stars.gz")


@pytest.mark.parametrize("form", ["ascii.csv", "ascii.basic", "ascii.ecsv", "fits", "votable", "parquet"])
def test_damage_gives_a_sample_or_a_refusal_and_never_a_traceback(form, star_table, rng, tmp_path):
    whole = save(star_table[:30], tmp_path / "whole", form).read_bytes()
    refusals = 0
    for trial in range(30):
        damaged = bytearray(whole[: rng.integers(len(whole))] if trial % 3 == 0 else whole)
        for place in rng.integers(len(damaged) + 1, size=3):
            damaged[place : place + 1] = bytes([rng.choice(list(b'\0\xff",;\n #-e9'))])
        (tmp_path / "damaged").write_bytes(damaged)
        try:
            sample = read_sample(tmp_path / "damaged", survey=DESI).sample
        except InputError as error:
            refusals += 1
            assert "\n" not in str(error)
        else:
            assert np.isfinite([sample.l, sample.b, sample.distance_modulus]).all()
    assert refusals
