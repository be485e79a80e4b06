# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 04 Observational mocks
#
# A survey sees only part of the halo, from one side of the Galaxy, and with errors that grow with distance.
# What would DESI and Gaia make of the galaxies of notebook 02, and can the result be taken at face value?
#
# DESI's spectra give line-of-sight velocities. Gaia gives proper motions, which improve from its data release
# DR3 to DR5. This follows the paper's section 3.3. Three galaxies, three solar positions and three Gaia
# releases give 27 catalogues, and m12b adds nine if it is included. A quick run keeps one position and two
# releases.
#
# **Reads** `mocks/<galaxy>.h5`. **Writes** `surveys/<galaxy>_sun<k>_<release>.h5` and Figure 2.
# **Takes** a second or two for each solar position.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # "galpy" or "agama"; only the equilibrium mocks use it
latte = ""  # folder of Latte snapshots; empty means the stand-ins
m12b = ""  # folder of the Latte galaxy m12b; empty leaves it out
galaxy = ""  # quiet, lumpy or stream; m12f, m12i or m12m with latte; m12b with m12b; empty means the first
sun = 0  # the solar position: 0, 1 or 2
radial_velocity_error = 10.0  # km/s; generous for DESI, because RR Lyrae stars pulsate

# %%
import numpy as np

from nimble_lib.core import to_galactocentric
from nimble_lib.mocks import load_mock
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine, latte=latte, m12b=m12b)

# %% [markdown] tags=["compute"]
# ## Part 1: one survey
#
# ### Placing the Sun
#
# Each galaxy has three solar positions, 120° apart in its disc and 8.2 kpc from its centre. We turn the
# galaxy so that the chosen one sits where the Sun does, on the negative $x$ axis and moving towards $+y$. The
# mock sky then has the usual Galactic and equatorial coordinates, and DESI's footprint can be laid on it.

# %%
from dataclasses import replace

from nimble_lib.mocks import observe, save_catalogue
from nimble_lib.survey import DESI

name = galaxy or work.galaxies[0]
mock = load_mock(work.need(f"mocks/{name}.h5"))
tracers, observer = mock.seen_from(sun)
survey = replace(DESI, sun=observer)
print(f"{mock.name} ({mock.origin}): the Sun orbits at {observer.velocity[1]:.0f} km/s")

# %% [markdown]
# ### Which stars are seen
#
# RR Lyrae stars are standard candles, of absolute magnitude $M_G = 0.58$ with a scatter of 0.24. A star at
# distance $D$ has the apparent magnitude (the paper's equations 7 and 8)
#
# $$
# G = M_G + 5 \log_{10} \frac{D}{\mathrm{kpc}} + 10 + \epsilon, \qquad \epsilon \sim \mathcal{N}(0, 0.24^2).
# $$
#
# The observer knows only $G$, so $\epsilon$ becomes an error in distance. A star enters the catalogue if
# $16 \lt G \lt 20.7$, $|b| \ge 30^\circ$ and $\delta \ge -35^\circ$, with $b$ its Galactic latitude and
# $\delta$ its declination. ($G$ is here Gaia's magnitude, not Newton's constant.) The scatter comes *before*
# the cut, as it does in nature: stars from beyond the limits are scattered in.
#
# Every release starts from the same seed, so all hold the same stars, and differ only in the size of their
# proper-motion errors.

# %%
stem = f"{name}_sun{sun}"
catalogues = {
    release: observe(tracers, survey, work.rng(stem), release, radial_velocity_error)
    for release in work.releases
}
seen = catalogues["dr3"]
print(f"{len(seen) / len(tracers):.0%} of the tracers are seen")
print(f"at distances from {seen.distance.min():.0f} to {seen.distance.max():.0f} kpc")

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.plots import use_style

use_style()
figure, (sky, counts) = plt.subplots(1, 2, figsize=(10, 3.4), width_ratios=(3, 2))
sky.scatter((seen.l + 180) % 360 - 180, seen.b, s=1.5, linewidths=0)
sky.set(xlim=(180, -180), ylim=(-90, 90), xlabel="longitude $l$ [deg]", ylabel="latitude $b$ [deg]")
for label, sample in (("all tracers", tracers), ("catalogue", to_galactocentric(seen, observer))):
    counts.hist(sample.radius, np.geomspace(2, 250, 40), histtype="step", log=True, label=label)
counts.set(xscale="log", xlabel="Galactocentric radius [kpc]", ylabel="stars")
counts.legend()
plt.show()

# %% [markdown] tags=["illustration"]
# The selection changes the *shape* of the counts, above all near the centre. The Jeans equation uses the
# slope of the density, so this must be undone before any mass is estimated.
#
# ### The errors in velocity
#
# The line-of-sight error is the same for every star. The error across the line of sight is
#
# $$
# \sigma_\perp = 4.74 \ \mathrm{km/s} \times \frac{D}{\mathrm{kpc}} \times
# \frac{\sigma_\mathrm{pm}(G)}{\mathrm{mas/yr}},
# $$
#
# with Gaia's proper-motion error $\sigma_\mathrm{pm}$ from PyGaia. The distance enters twice: once
# explicitly, and once because a distant star is faint and has a larger proper-motion error. Where a curve
# rises above the dashed line, the errors exceed the motions that we want to measure.

# %% tags=["illustration"]
figure, axes = plt.subplots()
for release, catalogue in catalogues.items():
    stars = catalogue.select(np.argsort(catalogue.distance))
    error = np.hypot(stars.pml_error, stars.pmb_error) / np.sqrt(2)  # of one component
    axes.semilogy(stars.distance, 4.74 * stars.distance * error, label=f"Gaia {release.upper()}")
dispersion = tracers.select(tracers.radius > 30).spherical_velocity()[1].std()
axes.axhline(dispersion, color="black", linestyle="--", label=r"true $\sigma_\theta$ beyond 30 kpc")
axes.axhline(radial_velocity_error, color="0.5", linestyle=":", label="line-of-sight error")
axes.set(xlabel="distance [kpc]", ylabel="error in velocity [km/s]")
axes.legend()
plt.show()

# %% [markdown]
# ### Saving it
#
# Each file holds what an observer would have: the measurements, their errors, the selection and the Sun. It
# holds nothing of the true galaxy. `docs/mocks.md` shows how to turn one into a table for the command `fit`.

# %%
for release, catalogue in catalogues.items():
    save_catalogue(catalogue, survey, work.product(f"surveys/{stem}_{release}.h5"))

# %% [markdown] tags=["gather"]
# ## Part 2: all the surveys
#
# ### Figure 2: the measurements at face value
#
# We read the files back, and turn each star's measurements into a Galactocentric position and velocity as if
# they had no errors. Errors add to the squared speed, and never cancel:
#
# $$
# \langle v_\mathrm{measured}^2 \rangle
#     \simeq \langle v^2 \rangle + \sigma_\mathrm{los}^2 + 2 \sigma_\perp^2 .
# $$
#
# The dashed curve is the escape speed, $v_\mathrm{esc}^2 = -2\Phi(r)$, of the true mass out to the edge of
# the mock. Stars above it seem to be leaving the galaxy.

# %%
import matplotlib.pyplot as plt

from nimble_lib.mocks import describe_origin, load_catalogue
from nimble_lib.plots import RADIUS_LABEL, use_style


def at_face_value(galaxy, sun, release):
    catalogue, survey = load_catalogue(work.need(f"surveys/{galaxy}_sun{sun}_{release}.h5"))
    return to_galactocentric(catalogue, survey.sun)


def seem_unbound(stars, mock):
    return np.linalg.norm(stars.velocity, axis=1) > mock.escape_speed(stars.radius)


mocks = {each: load_mock(work.need(f"mocks/{each}.h5")) for each in work.all_galaxies}
first = mocks[work.galaxies[0]]
samples = {release: at_face_value(work.galaxies[0], 0, release) for release in work.releases}

# %% [markdown]
# Each panel counts the same stars by radius and squared speed, with the errors of one Gaia release.

# %%
edges = (np.linspace(0, 120, 81), np.geomspace(1e3, 5e6, 71))  # kpc, km²/s²
radius = np.linspace(1, 120, 200)
counts = [
    np.histogram2d(stars.radius, np.sum(stars.velocity**2, axis=1), edges)[0].T for stars in samples.values()
]

use_style()
figure, panels = plt.subplots(1, len(samples), figsize=(10, 3.7), sharex=True, sharey=True)
for axes, (release, stars), count in zip(panels, samples.items(), counts, strict=True):
    mesh = axes.pcolormesh(*edges, count, norm="log", vmin=1, vmax=max(2, np.max(counts)), rasterized=True)
    axes.plot(radius, first.escape_speed(radius) ** 2, "--", color="C4", label=r"true $v_\mathrm{esc}^2$")
    note = f"{seem_unbound(stars, first).sum():,} of {len(stars):,} seem unbound"
    axes.text(0.04, 0.95, note, transform=axes.transAxes, va="top")
    axes.set(title=f"Gaia {release.upper()}", xlabel=RADIUS_LABEL, yscale="log")
panels[0].set_ylabel(r"$v_\mathrm{3D}^2$ [km$^2$ s$^{-2}$]")
panels[0].legend(loc="upper left", bbox_to_anchor=(0, 0.9))
figure.colorbar(mesh, ax=panels, label="stars per cell", pad=0.015)
origin = f"{first.name}, from solar position 0 ({describe_origin([first])})"
work.figure(figure, "fig2_gaia_errors", origin=origin)
plt.show()

# %% [markdown]
# ### A check: are the errors to blame?
#
# If the measurement errors are to blame, the fraction of stars that seem unbound must fall with each Gaia
# release, for every galaxy and every solar position.

# %%
print("galaxy  Sun    stars   seem unbound in", ", ".join(work.releases).upper())
for each, truth in mocks.items():
    for position in work.suns:
        samples = [at_face_value(each, position, release) for release in work.releases]
        unbound = [seem_unbound(stars, truth).mean() for stars in samples]
        print(f"{truth.name:8} {position}  {len(samples[0]):8.1e}", *(f"{share:8.1%}" for share in unbound))
        falls = np.all(np.diff(unbound) <= 0) and unbound[-1] < unbound[0]
        assert falls, "Better proper motions should leave fewer stars unbound."

# %% [markdown]
# A Jeans mass is proportional to the mean squared speed, so these stars would make it far too large in the
# outer halo. Dropping them would remove the truly fast stars too. Notebook 05 keeps them all, and models the
# errors and the selection instead.
#
# ## Things to try
#
# - Set `sun = 1`. The same galaxy shows other streams in the same footprint.
# - Set `radial_velocity_error = 1.0`. At what distance do the proper motions now become the larger error?
