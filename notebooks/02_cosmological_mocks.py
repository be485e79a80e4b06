# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 02 Cosmological mocks
#
# The spherical Jeans equation assumes a round halo in a steady state, but a real stellar halo is the wreckage
# of dwarf galaxies, and much of it has not yet mixed. What does such a halo look like, and how far is it from
# those assumptions?
#
# The paper (its section 3.2) takes three galaxies from the Latte simulations. Give `latte` a folder of their
# snapshots and this notebook reads them. Otherwise it builds three **stand-ins**, called quiet, lumpy and
# stream, by tearing satellites apart in a fixed potential. A stand-in is not Latte, and every figure says
# which was used.
#
# A fourth Latte galaxy, **m12b**, is public in a thinned form, which `python run_all.py --download` fetches
# into `data/m12b`. Give `m12b` that folder to include it. It is not one of the paper's three.
#
# **Reads** nothing, or the snapshots. **Writes** `mocks/<galaxy>.h5` and Figure 1. **Takes** under half a
# minute for each galaxy.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # "galpy" or "agama"; only the equilibrium mocks use it
latte = ""  # folder of Latte snapshots; empty means the stand-ins
m12b = ""  # folder of the Latte galaxy m12b; empty leaves it out
galaxy = ""  # quiet, lumpy or stream; m12f, m12i or m12m with latte; m12b with m12b; empty means the last
max_metallicity = -1.5  # tracers have [M/H] below this
min_age = 8.0  # and are older than this, in Gyr
min_age_alone = 10.0  # the only cut for m12b, which has no metallicities

# %%
import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine, latte=latte, m12b=m12b)

# %% [markdown] tags=["compute"]
# ## Part 1: one galaxy
#
# ### The host
#
# A stand-in's gravity comes from a bulge, a disc and a flattened dark halo:
#
# $$
# \Phi = -\frac{G M_b}{\sqrt{r^2 + c^2}}
#        -\frac{G M_d}{\sqrt{R^2 + \left(a + \sqrt{z^2 + b^2}\right)^2}}
#        -\sum_{i=1}^3 \frac{G M_i}{\sqrt{R^2 + z^2/q^2} + a_i}.
# $$
#
# Here $c$ is the bulge's size, $a$ and $b$ are the disc's length and thickness, and $q$ is the axis ratio of
# the halo's *potential*. Its three Hernquist terms are fitted to an NFW profile.
#
# The quantity that we shall later try to recover is the mass inside a *sphere*. Gauss's theorem gives it
# exactly, however flat the galaxy, from the inward acceleration averaged over that sphere:
#
# $$
# M(\lt r) = \frac{r^2}{G} \left\langle \frac{\partial \Phi}{\partial r} \right\rangle .
# $$

# %% [markdown] tags=["illustration"]
# ### One satellite
#
# A dwarf's velocity dispersion and metallicity follow from its stellar mass. The tides strip it in three
# orbits, mostly at pericentre. We release each star at such a time, within the dwarf's tidal radius and with
# a spread of velocities that the tide sets, and follow it in the host alone. This is the *particle spray*
# method.
#
# Stars that leave with a little less energy have shorter periods and draw ahead; the others fall behind. On a
# round orbit this makes a **stream**. On a plunging one, stars pile up where they turn round, in **shells**.
# Here is the same dwarf on both orbits, in the host of a stand-in. An orbit's circularity is its speed at
# apocentre, divided by the circular velocity there.

# %% tags=["illustration"]
from dataclasses import replace

import matplotlib.pyplot as plt

from nimble_lib.mocks import HISTORIES
from nimble_lib.plots import use_style

use_style()
host = HISTORIES["stream"].host
heavy = HISTORIES["stream"].late[0]
figure, grid = plt.subplots(2, 4, figsize=(10, 5.2), sharex=True, sharey=True)
for row, circularity in zip(grid, (0.6, 0.1), strict=True):
    dwarf = replace(heavy, stellar_mass=1e8, apocentre=60.0, circularity=circularity, inclination=20.0)
    for axes, elapsed in zip(row, (0.3, 1.5, 3.0, 6.0), strict=True):
        debris = dwarf.disrupt(host, 3000, work.rng("one dwarf"), elapsed)
        axes.scatter(*debris.position[:, :2].T, s=1, linewidths=0)
        axes.set(title=f"after {elapsed} Gyr", xlim=(-95, 95), ylim=(-95, 95), aspect="equal")
    row[0].set_ylabel(f"circularity {circularity}\n$y$ [kpc]")
figure.supxlabel("$x$ [kpc]", fontsize="medium")
plt.show()

# %% [markdown]
# ### The whole galaxy
#
# A stand-in repeats this for over a hundred early dwarfs, whose orbits are chosen so that together they
# follow the broken power law of the Milky Way's RR Lyrae stars. They make the smooth inner halo. A few late
# arrivals give each galaxy its character, and a thin and a thick disc are added. None of these choices is
# tuned to a fitted mass.
#
# A Latte snapshot is instead converted to physical units, centred, and turned so that its disc lies in the
# $x$-$y$ plane. Its true mass is the sum over gas, stars and dark matter. The files of m12b give no masses,
# so we take the dark particles' mass from FIRE, and assume those of the gas and the stars (`docs/latte.md`).

# %%
from nimble_lib.mocks import make_stand_in, read_galaxy

name = galaxy or work.all_galaxies[-1]
if name == "m12b":
    whole = read_galaxy(work.m12b, name)
    min_age = min_age_alone
elif work.latte:
    whole = read_galaxy(work.latte, name)
else:
    whole = make_stand_in(name, tracers=20_000 if quick else 200_000, rng=work.rng(name))
print(f"{whole.name} ({whole.origin})")

# %% [markdown]
# ### Choosing the tracers
#
# An observer cannot tell where a star was born, but halo stars are old and poor in metals. With $X$, $Y$ and
# $Z$ the mass fractions of hydrogen, helium and everything else (the paper's equations 5 and 6),
#
# $$
# X = 1 - Y - Z, \qquad [\mathrm{M/H}] = \log_{10} \frac{Z}{X} - \log_{10} \frac{Z_\odot}{X_\odot} .
# $$
#
# Each particle that passes the two cuts counts as one RR Lyrae star. There is no cut in position, which would
# distort the density that the Jeans equation needs. The tracers of m12b are chosen by age alone. We make that
# cut stricter, but the stars that pass it still rotate with the disc.

# %%
mock = whole.to_mock(max_metallicity, min_age)
half_radius = np.median(mock.tracers.radius)
print(f"{len(mock.tracers) / 1000:.0f} thousand tracers, half within {half_radius:.0f} kpc")

# %% [markdown] tags=["illustration"]
# The cuts, drawn on the left, should remove the disc. The right panel shows that they remove the spike of
# stars that circle the galaxy together. The disc turns clockwise seen from the north, as the
# Milky Way's does, so its $v_\phi$ is negative.

# %% tags=["illustration"]
stars = whole.stars
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
if mock.has_metallicities:
    left.hist2d(stars.age, stars.metallicity, bins=60, range=[(0, 14), (-3.5, 1)], norm="log")
    left.plot([min_age, min_age, 14], [-3.5, max_metallicity, max_metallicity], color="C4")
    left.set(xlabel="age [Gyr]", ylabel="[M/H]")
else:
    left.hist(stars.age, bins=56, range=(0, 14), histtype="step")
    left.axvline(min_age, color="C4")
    left.set(xlabel="age [Gyr]", ylabel="particles")
for label, sample in (("before the cuts", stars.particles), ("tracers", mock.tracers)):
    right.hist(sample.spherical_velocity()[2], np.linspace(-400, 400, 81), histtype="step", label=label)
right.set(xlabel=r"$v_\phi$ [km/s]", ylabel="particles")
right.legend()
plt.show()

# %% [markdown] tags=["illustration"]
# ### What is left
#
# Inner orbits are short, and have had time to mix. Outer ones have not. Debris that looks smooth in space
# (left) still shows as arcs in radius and radial velocity (right), one for each lap that its stars have made.

# %% tags=["illustration"]
shown = mock.tracers.select(slice(None, None, max(1, len(mock.tracers) // 20_000)))
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=(2, 3))
left.scatter(shown.position[:, 0], shown.position[:, 2], s=1, linewidths=0)
left.set(xlim=(-130, 130), ylim=(-130, 130), aspect="equal", xlabel="$x$ [kpc]", ylabel="$z$ [kpc]")
right.scatter(shown.radius, shown.spherical_velocity()[0], s=1, linewidths=0)
right.set(xlim=(0, 200), ylim=(-500, 500), xlabel="$r$ [kpc]", ylabel="$v_r$ [km/s]")
plt.show()

# %% [markdown]
# The file stores the tracers, the true mass and three solar positions for notebook 04. It also stores enough
# of the other old stars for notebook 03 to vary the metallicity cut.

# %%
mock.save(work.product(f"mocks/{name}.h5"))

# %% [markdown] tags=["gather"]
# ## Part 2: all the galaxies
#
# ### Figure 1: streaming motions
#
# In a mixed halo that does not rotate, as many stars cross any point one way as the other, and the mean
# velocity is zero. Figure 1 averages $v_\theta$ and $v_\phi$ in rings of radius $r$ and polar angle $\theta$
# (the disc is at 90°). Coherent patches of colour are streams. Grey cells hold too few stars to say.

# %%
import matplotlib.pyplot as plt

from nimble_lib.core import G
from nimble_lib.mocks import describe_origin, load_mock
from nimble_lib.plots import RADIUS_LABEL, use_style

edges = (np.linspace(0, 120, 21 if quick else 41), np.linspace(0, 180, 13 if quick else 31))  # kpc, degrees


def mean_in_cells(tracers, velocity):
    polar_angle = np.degrees(np.arccos(tracers.position[:, 2] / tracers.radius))
    count = np.histogram2d(tracers.radius, polar_angle, edges)[0]
    total = np.histogram2d(tracers.radius, polar_angle, edges, weights=velocity)[0]
    count[count < 4] = np.nan  # with fewer stars, a cell's mean is one star's speed
    return (total / count).T


def plot_streaming_motions(galaxies):
    size = (1 + 3 * len(galaxies), 5.6)
    figure, grid = plt.subplots(2, len(galaxies), figsize=size, sharex=True, sharey=True, squeeze=False)
    for each, (upper, lower) in zip(galaxies, grid.T, strict=True):
        _, v_theta, v_phi = each.tracers.spherical_velocity()
        polar = np.abs(mean_in_cells(each.tracers, v_theta))
        azimuthal = mean_in_cells(each.tracers, v_phi)
        above = upper.pcolormesh(*edges, polar, vmin=0, vmax=120, rasterized=True)
        below = lower.pcolormesh(*edges, azimuthal, vmin=-160, vmax=160, cmap="RdBu_r", rasterized=True)
        upper.set(title=each.name, facecolor="0.8")
        lower.set(xlabel=RADIUS_LABEL, facecolor="0.8", ylim=(180, 0), yticks=range(0, 181, 45))
    for axes in grid.flat:
        axes.minorticks_off()
    for axes in grid[:, 0]:
        axes.set_ylabel(r"polar angle $\theta$ [deg]")
    figure.colorbar(above, ax=grid[0], label=r"$|\,\overline{v}_\theta\,|$ [km/s]", extend="max", pad=0.015)
    figure.colorbar(below, ax=grid[1], label=r"$\overline{v}_\phi$ [km/s]", extend="both", pad=0.015)
    return figure


# %%
use_style()
mocks = {each: load_mock(work.need(f"mocks/{each}.h5")) for each in work.all_galaxies}
three = [mocks[each] for each in work.galaxies]
figure = plot_streaming_motions(three)
work.figure(figure, "fig1_streaming_motions", origin=describe_origin(three))
plt.show()

# %% [markdown]
# If m12b is included, here is the same picture of it. The blue everywhere shows that its tracers rotate.

# %%
if work.m12b:
    figure = plot_streaming_motions([mocks["m12b"]])
    plt.show()

# %% [markdown]
# ### A check: do the tracers feel the mass that we call true?
#
# Whatever its substructure, a population that is neither expanding nor collapsing as a whole obeys the virial
# theorem. For a nearly spherical potential it reads
#
# $$
# \sum_i v_i^2 = \sum_i \frac{G M(\lt r_i)}{r_i} .
# $$
#
# The left side depends only on the velocities, and the right side only on the positions and the true mass. A
# wrong unit, centre or force would therefore break the equality. We allow 20%, for the flattening and for
# debris that is still falling in.

# %%
print("galaxy   tracers   M(<100 kpc)   mean v_phi, 50-100 kpc   virial ratio")
for each in mocks.values():
    radius = each.tracers.radius
    rotation = each.tracers.spherical_velocity()[2][(radius > 50) & (radius < 100)].mean()
    inside = each.tracers.select(radius > each.radius[0])
    ratio = np.sum(inside.velocity**2) / np.sum(G * each.true_mass(inside.radius) / inside.radius)
    print(f"{each.name:8} {len(radius):7.1e} {each.true_mass(100):13.1e} {rotation:19.0f} km/s {ratio:14.2f}")
    assert abs(ratio - 1) < 0.2, f"The tracers of {each.name} do not orbit in its true mass."

# %% [markdown]
# Each halo is in virial equilibrium as a whole, but Figure 1 shows local departures from equilibrium.
# Notebook 03 measures the error that they cause in a Jeans mass when the data are perfect.
#
# ## Things to try
#
# - Set `galaxy = "quiet"` or `"lumpy"`. Count the shells in the plot of $v_r$ against $r$.
# - Set `max_metallicity = -1.0`. Massive dwarfs are more metal-rich, so the stream gains more tracers than
#   the smooth halo does.
# - Set `min_age = 0.0`, and look for the disc in the histogram of $v_\phi$. Which cut does the work?
# - After `--download`, set `m12b = "../data/m12b"`. Does a real simulation show arcs like the stand-ins'?
