"""Score `--robustness` and the quoted quantities on mock galaxies: `python tests/fit/held_out.py [SEED]`.

It takes some minutes, so pytest does not run it. docs/robustness.md and docs/formats.md quote what it prints.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

import nimble_lib
from nimble_lib.core.frames import Sun
from nimble_lib.core.mass_models import radius_200
from nimble_lib.mocks import smooth_galaxy
from nimble_lib.results.virial import ESCAPE_RADIUS, GEV_PER_CM3

CLEAN, PLANTED, STARS = 20, 4, 2000
STRETCH = 1.1  # of the northern distances, in the planted mocks


def true_quantities(galaxy):
    """From the galaxy's own potential. The dark density is the mean over a thin shell through the Sun."""
    edge = brentq(lambda r: radius_200(galaxy.enclosed_mass(r)) - r, 50, 1000)
    depth = np.diff(galaxy.host.potential(np.outer([Sun.distance, ESCAPE_RADIUS * edge], [1, 0, 0])))[0]
    dark = replace(galaxy, host=replace(galaxy.host, bulge=(0, 1), disc=(0, 1, 1)))
    shell = Sun.distance + np.array([-0.01, 0.01])
    density = np.diff(dark.enclosed_mass(shell))[0] / np.diff(4e9 / 3 * np.pi * shell**3)[0]
    return {
        "m200": galaxy.enclosed_mass(edge),
        "vcirc_sun": galaxy.circular_speed(Sun.distance),
        "escape_speed_sun": np.sqrt(2 * depth),
        "dark_density_sun": density * GEV_PER_CM3,
    }


def refit(seed, number, stretch=1.0):
    galaxy = smooth_galaxy(rng := np.random.default_rng([seed, number]))
    stars = galaxy.survey(STARS, rng, "bhb")
    stars.distance_modulus[stars.b > 0] += 5 * np.log10(stretch)
    result = nimble_lib.fit(stars, robustness=True)
    print(f"{number}, north x {stretch}: named {[one.name for one in result.variations if one.named]}")
    return galaxy, result


def main(seed=2100):
    clean = [refit(seed, number) for number in range(CLEAN)]
    planted = [refit(seed, CLEAN + number, STRETCH)[1] for number in range(PLANTED)]
    alarms = sum(any(one.named for one in result.variations) for _, result in clean)
    found = sum(any(one.named and one.name in ("north", "south") for one in r.variations) for r in planted)
    print(f"{alarms} of {CLEAN} clean reports name a shift; {found} of {PLANTED} name the planted hemisphere")
    scores = {}
    for galaxy, result in clean:
        rows = {row["quantity"]: row for row in result.tables()["quantities"]}
        for name, truth in true_quantities(galaxy).items():
            low, middle, high, systematic = (rows[name][key] for key in ("p16", "p50", "p84", "systematic"))
            miss, error = abs(truth - middle), high - middle if truth > middle else middle - low
            score = middle / truth - 1, miss < error, miss < np.hypot(error, systematic)
            scores.setdefault(name, []).append(score)
    for name, each in scores.items():
        bias, statistical, total = np.nanmean(each, axis=0)  # what is withheld has no bias, and is a miss
        print(f"{name}: bias {bias:+.1%}; covered {statistical:.0%}, or {total:.0%} by the total uncertainty")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
