"""A stored joint fit of format version 4, which holds its tables' own fits. Its draws were thinned."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table

import nimble_lib
from nimble_lib.results.fit_file import write_result

STORED = Path(__file__).parents[1] / "stored" / "version_4" / "joint"


def test_a_result_of_version_4_opens_whole(tmp_path):
    result = nimble_lib.load(STORED)
    assert (result.host.baryons.name, result.host.halo) == ("mcmillan2017", "contracted")
    assert [part.has_sun for part in result.parts.values()] == [True, False]
    written = Table.read(STORED / "mass_profile.ecsv")
    assert result.table()["mass_p50"].value == pytest.approx(np.array(written["mass_p50"]), rel=1e-9)
    write_result(result, tmp_path / "fit.h5")
    with h5py.File(STORED / "fit.h5") as old, h5py.File(tmp_path / "fit.h5") as new:
        names = []
        old.visit(names.append)
        assert old.attrs["format_version"] == 4
        assert {"correlation", "parts/0/likelihood/with_density/scores", "parts/1/particle_radius"} <= {
            *names
        }
        for name in names:
            if isinstance(old[name], h5py.Dataset):
                np.testing.assert_array_equal(old[name][()], new[name][()], err_msg=name)
