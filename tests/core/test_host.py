"""The user's words for the host, and what the models of its baryons give."""

import json

import astropy.units as u
import numpy as np
import pytest

from nimble_lib import InputError
from nimble_lib.core.host import Host

DISC = "[[disc]]\nmass = 5e10\nscale = 3\nheight = 0.3\n"


def test_a_file_of_baryons_is_kept_whole_in_the_record(tmp_path):
    (tmp_path / "mine.toml").write_text(f"error = 0.1\n{DISC}[[bulge]]\nmass = 1e10\nscale = 1\n")
    host = Host.of(tmp_path / "mine.toml", "Einasto", 1.5e11 * u.Msun)
    assert (host.baryons.name, host.baryons.error, host.halo, host.lmc) == (
        "mine.toml",
        0.1,
        "einasto",
        1.5e11,
    )
    assert host.baryons.mass(np.array([3.0])) == pytest.approx(5e10 * (1 - 2 / np.e) + 1e10 * 0.75**2)
    assert Host.from_record(json.loads(json.dumps(host.record()))) == host
    assert Host.from_record(None) == Host() == Host.of()


def test_particles_feel_discs_only_if_the_user_chose_them():
    assert Host().flattening_baryons(on_sky=True).discs
    assert not Host().flattening_baryons(on_sky=False)
    assert Host.of("cautun2020").flattening_baryons(on_sky=False).discs
    assert not Host.of("none").flattening_baryons(on_sky=True)


def test_mcmillans_stars_have_their_published_mass():
    baryons = Host.of("mcmillan2017").baryons
    gas = sum(disc.mass for disc in baryons.discs[2:])
    assert baryons.total_mass - gas == pytest.approx(5.43e10, rel=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[disc]\n", "cannot be read as TOML"),
        ("", "no disc and no bulge"),
        (DISC.replace("disc", "ring"), "unknown key 'ring'"),
        (DISC.replace("height", "hight"), "needs exactly these"),
        (DISC.replace("5e10", "5"), "number in Msun"),
        (DISC.replace("5e10", "nan"), "number in Msun"),
        (DISC.replace("0.3", "300"), "number in kpc"),
        (DISC.replace("0.3", "2"), "half as high"),
        (f"error = 20\n{DISC}", "a fraction"),
    ],
)
def test_a_bad_file_of_baryons_is_refused(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        Host.of(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"baryons": "cautun"}, "Choose cautun2020"),
        ({"baryons": 3}, "neither a model nor a file"),
        ({"halo": "burkert"}, "Choose nfw"),
        ({"lmc": 1.5}, "must lie between"),
        ({"lmc": "heavy"}, "auto, none"),
        ({"lmc": True}, "auto, none"),
    ],
)
def test_bad_words_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Host.of(**options)
