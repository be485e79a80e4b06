"""Tables that hold several of Gaia's releases."""

import numpy as np
import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.tables.read import read_sample

MOTIONS = ("pmra", "pmdec", "pmra_error", "pmdec_error", "pmra_pmdec_corr")


def label_within(name, release):
    return name.replace("_error", f"_{release}_error") if "_error" in name else f"{name}_{release}"


SPELLINGS = {
    "in front": lambda name, release: f"gaia{release}_{name}",
    "at the end": lambda name, release: f"{name}_{release}".upper(),
    "within": label_within,
    "the older unlabelled": lambda name, release: name if release == "dr3" else f"{release}_{name}",
    "the newer unlabelled": lambda name, release: name if release == "dr4" else f"{name}_gaia_e{release}",
}


def older(table):
    """The same stars with other proper motions, errors and correlations."""
    factors = dict(zip(MOTIONS, (0.97, 0.97, 2.5, 2.5, 0.5), strict=True))
    return table | {name: table[name] * factor for name, factor in factors.items()}


def both(table, spell):
    joined = {name: values for name, values in table.items() if name not in MOTIONS}
    for release, source in (("dr3", older(table)), ("dr4", table)):
        joined |= {spell(name, release): source[name] for name in MOTIONS}
    return joined


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_better_release_is_used_whole_unless_the_other_is_named(
    spelling, with_distances, stars, assert_same
):
    spell = SPELLINGS[spelling]
    table = both(with_distances, spell) | {spell("ruwe", "dr3"): np.r_[3.0, np.ones(299)]}
    reading = read_sample(table)
    assert_same(reading.sample, stars)
    assert reading.findings == () and any("errors are the smallest" in line for line in reading.report)
    expected = read_sample(older(with_distances)).sample
    for role in ("pmra", "pmdec_error"):
        reading = read_sample(table, {role: spell(role, "dr3")})
        assert_same(reading.sample, expected)
        assert [finding.code for finding in reading.findings] == ["quality_flag"]
    with pytest.raises(InputError, match="different releases"):
        read_sample(table, {"pmra": spell("pmra", "dr4"), "pmdec": spell("pmdec", "dr3")})


def test_what_a_release_lacks_is_not_taken_from_another(with_distances):
    table = both(with_distances, SPELLINGS["in front"])
    del table["gaiadr4_pmra_pmdec_corr"]
    assert any("There is no pmra_pmdec_corr" in line for line in read_sample(table).report)
    del table["gaiadr4_pmdec"]
    with pytest.raises(InputError, match=r"lacks pmdec\."):
        read_sample(table, {"pmra": "gaiadr4_pmra"})


def test_a_better_release_with_fewer_stars_is_put_to_the_user(with_distances):
    table = both(with_distances, SPELLINGS["in front"])
    table["gaiadr4_pmra"][:150] = np.nan
    with pytest.raises(InputError, match="pmra=gaiadr4_pmra or --column pmra=gaiadr3_pmra"):
        read_sample(table)


def test_labelled_positions_and_velocities_are_known(with_distances, stars, rng, assert_same):
    labelled = ("ra", "dec", "radial_velocity", "radial_velocity_error")
    table = {f"{name}_dr2" if name in labelled else name: values for name, values in with_distances.items()}
    assert_same(read_sample(table | {"alpha_fe": rng.normal(0.3, 0.1, 300)}).sample, stars)


def test_an_abundance_is_never_offered_as_a_position(with_distances, rng):
    table = {
        f"{name}_obs" if name in ("ra", "dec") else name: values for name, values in with_distances.items()
    }
    table |= {name: rng.normal(0.3, 0.1, 300) for name in ("alpha_fe", "alpha_m", "delta_v")}
    with pytest.raises(
        InputError, match=r"ra \(perhaps 'ra_obs'\), dec \(or l and b\) \(perhaps 'dec_obs'\)"
    ):
        read_sample(table)
