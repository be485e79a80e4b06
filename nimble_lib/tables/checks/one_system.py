"""A sky table that holds the stars of one satellite or one stream, which are no sample of the halo."""

import numpy as np

from nimble_lib.core.data import Catalogue
from nimble_lib.core.frames import Sun, angles, direction
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array
from nimble_lib.estimators.rough_halo import Observed

FEWEST = 10  # stars with a kind of velocity, to judge by it
SATELLITE_RADIUS = 15.0  # degrees; this and the next admit the LMC
SATELLITE_DISPERSION = 45.0  # km/s
STREAM_WIDTH = 10.0  # degrees from a plane through the Galactic centre
MOSTLY = 0.6  # of the stars
DISC_TILT = 15.0  # degrees: stars in a plane this near the disc's are the disc's
# Neighbours' velocities differ by this share of their size, at most, in a stream. In a halo it is 1.4.
COLDEST_HALO = 0.4


def describe_satellite(stars: Catalogue, observed: Observed) -> str:
    """Why the stars seem to be one satellite's, or nothing: most lie together and share one velocity."""
    towards = direction(stars.l, stars.b)
    middle = np.median(towards, axis=0)
    near = towards @ middle > np.cos(np.radians(SATELLITE_RADIUS)) * np.linalg.norm(middle)
    if near.mean() < MOSTLY:
        return ""
    distance = np.median(stars.distance[near])
    to_kms = np.array([[1], [KMS_PER_MASYR_KPC * distance], [KMS_PER_MASYR_KPC * distance]])
    if not _share_one_velocity(to_kms * observed.motion[:, near], to_kms * observed.error[:, near]):
        return ""
    l, b = angles(middle)
    return (
        f"These seem to be the stars of one satellite or cluster: most lie together near l = {l:.0f}, b = "
        f"{b:.0f}, {distance:.3g} kpc away, and share one velocity. A sky table is taken to sample the Milky "
        "Way's halo, so the mass would be neither the Galaxy's nor the satellite's."
    )


def _share_one_velocity(velocities: Array, errors: Array) -> bool:
    """The first component that is well measured decides. The line of sight needs no distance, so it leads."""
    for velocity, error in zip(velocities, errors, strict=True):
        known = np.isfinite(velocity)
        if known.sum() >= FEWEST and np.median(error[known]) < 2 * SATELLITE_DISPERSION:
            offset = np.abs(velocity[known] - np.median(velocity[known]))
            return bool(np.mean(offset < 1.5 * np.hypot(SATELLITE_DISPERSION / 2, error[known])) > 0.65)
    return False


def describe_stream(observed: Observed, sun: Sun) -> str:
    """Why the stars seem to be one stream's, or nothing: most lie in one plane, and neighbours move alike.

    A survey of a strip of sky may lie in a plane too, but its neighbouring stars move at random.
    """
    position = sun.position + observed.distance[:, None] * observed.basis[0]
    outward = position / np.linalg.norm(position, axis=1, keepdims=True)
    in_plane = np.ones(len(outward), dtype=bool)
    for _ in range(3):  # each fit of the plane leaves out the field stars that the last one showed
        pole = np.linalg.eigh(outward[in_plane].T @ outward[in_plane])[1][:, 0]
        height = np.abs(outward @ pole)
        in_plane = height <= np.quantile(height, MOSTLY)
    in_plane = height < np.sin(np.radians(STREAM_WIDTH))
    if in_plane.mean() < MOSTLY or abs(pole[2]) > np.cos(np.radians(DISC_TILT)):
        return ""
    # Each measured component as a vector in km/s, without the Sun's reflex.
    to_kms = np.where(np.arange(3)[:, None] == 0, 1.0, KMS_PER_MASYR_KPC * observed.distance)
    vectors = (to_kms * observed.motion + observed.basis @ sun.velocity)[:, :, None] * observed.basis
    for velocity in (vectors[1] + vectors[2], vectors[0]):
        known = in_plane & np.isfinite(velocity).all(axis=1)
        if known.sum() >= 3 * FEWEST and _neighbours_move_alike(position[known], velocity[known]):
            return (
                f"These seem to be the stars of one stream: {in_plane.mean():.0%} lie within "
                f"{STREAM_WIDTH:g} degrees of one plane through the Galactic centre, and neighbours move "
                "alike. Every method here needs stars on many different orbits, so the mass would be wrong."
            )
    return ""


def _neighbours_move_alike(position: Array, velocity: Array) -> bool:
    squared = np.sum(position**2, axis=1)
    separation = squared[:, None] + squared - 2 * position @ position.T
    np.fill_diagonal(separation, np.inf)
    difference = np.linalg.norm(velocity - velocity[separation.argmin(axis=1)], axis=1)
    return bool(np.median(difference) < COLDEST_HALO * np.median(np.linalg.norm(velocity, axis=1)))
