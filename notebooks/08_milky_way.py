# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 08 The Milky Way
#
# The paper stops at mocks. What do four real samples say of the Galaxy's mass, do they agree with each other
# and with the disc, and how much of the answer comes from our choices?
#
# We use public catalogues exactly as their keepers saved them. Two are of blue horizontal-branch (BHB) stars,
# which are standard candles.
#
# | file | tracers | from the GitHub repository |
# | --- | --- | --- |
# | `desi_bhb.csv` | DESI's BHB stars (Byström et al. 2025) | michael-petersen/ReflexMotion |
# | `sdss_bhb.txt` | SDSS's BHB stars | michael-petersen/ReflexMotion |
# | `globular_clusters_edr3.txt` | globular clusters, from Gaia EDR3 | GalacticDynamics-Oxford/GaiaTools |
# | `dwarfs_lvdb.csv` | satellite galaxies | apace7/local_volume_database |
#
# They are not part of this project. Set `catalogues` to a folder that holds them, or set `download` too, to
# fetch them into it by checksum.
#
# **Reads** those files. **Writes** `fits/milky_way_*/`, the figures `milky_way` and `milky_way_choices`,
# and `milky_way.md`. **Takes** about a minute.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # changes only where files go: the catalogues are always used in full
catalogues = ""  # folder of public tables; empty means the environment variable NIMBLE_CATALOGUES
download = False  # fetch the files that the folder lacks
batch = 0  # which share of the fits Part 1 makes
batches = 1  # how many shares there are

# %%
import os
from pathlib import Path

import numpy as np

import nimble_lib
from nimble_lib.pipeline import Workspace
from nimble_lib.paper import download_catalogues, what_is_needed

work = Workspace(out_dir, quick, catalogues=catalogues or os.environ.get("NIMBLE_CATALOGUES", ""))
if download is True and work.catalogues:
    download_catalogues(work.catalogues)
if needed := what_is_needed(work.catalogues):
    print(needed)
    raise SystemExit  # the cells below cannot run

# %% [markdown]
# ## The choices
#
# **The stars.** Nobody can say which BHB stars would have been given a spectrum, so their counts say nothing
# of their density. We fit them with `df` (notebook 14), which needs none, and with no option at all.
#
# **The clusters and satellites** are too few for `df`, so they go to `direct`. The clusters are bright and
# known over the whole sky, so we take them as complete. The satellites are not: faint ones are missed far
# away. We give them a density that falls as $r^{-2.5}$, which is an assumption, and is paid for in their
# systematic error.
#
# **The variations** change one thing at a time. Sagittarius's stream is the halo's largest lump, and the
# clump finder takes only its coldest parts. Metal-rich and metal-poor stars have different orbits but feel
# one potential. And the Large Magellanic Cloud makes the outer halo seem to drift, which is the reflex.

# %%
SAMPLES = {
    "DESI stars": ("desi_bhb.csv", {}),
    "SDSS stars": ("sdss_bhb.txt", {}),
    "globular clusters": ("globular_clusters_edr3.txt", {"complete": True}),
    "satellites": ("dwarfs_lvdb.csv", {"density": "power:-2.5"}),
}
STARS = ("DESI stars", "SDSS stars")
VARIATIONS = {
    "without Sagittarius's plane": {"where": "abs(sgr_b) > 15"},
    "[Fe/H] below −1.9": {"where": "FeH < -1.9"},
    "[Fe/H] above −1.9": {"where": "FeH >= -1.9"},
    "with the reflex": {"reflex": True},
}
BORROWED = {
    "RR Lyrae density (Medina et al. 2024)": {"density": "broken:-2.05,-4.47,18"},
    "BHB density (Deason et al. 2011)": {"density": "broken:-2.3,-4.6,27"},
}
CASES = {(sample, ""): options for sample, (_, options) in SAMPLES.items()}
CASES |= {(sample, name): options for sample in STARS for name, options in VARIATIONS.items()}
CASES |= {("DESI stars", name): options for name, options in BORROWED.items()}

# %% [markdown] tags=["compute"]
# ## Part 1: the fits
#
# None of the tables is tidy. They have blank cells, a header with semicolons over rows with spaces, a header
# in a comment, and two-sided errors. The reader needs no help with them.

# %%
for number, ((sample, _), options) in enumerate(CASES.items()):
    if number % batches == batch:
        result = nimble_lib.fit(Path(work.catalogues) / SAMPLES[sample][0], **options)
        result.save(work.product(f"fits/milky_way_{number}/fit.h5").parent)

# %% [markdown] tags=["gather"]
# ## Part 2: do they agree?
#
# ### What the fits say of themselves
#
# A clean mock gives no warning. The real halo is not so obliging.

# %%
fits = {case: nimble_lib.load(work.data / f"fits/milky_way_{number}") for number, case in enumerate(CASES)}
samples = {sample: fits[sample, ""] for sample in SAMPLES}
for sample, result in samples.items():
    inner, outer = result.profile.constrained
    removed = result.diagnostics["clumps"]["removed"]
    print(f"{sample}: {result.settings['stars']:,} from {inner:.0f} to {outer:.0f} kpc; {removed} in clumps")
    for warning in result.warnings:
        print("  warning:", warning.split(". ")[0])

# %% [markdown]
# ### The rotation curve, first as a test
#
# The disc's stars give the circular speed out to 25 kpc (Eilers et al. 2019), and none of our fits has seen
# it. A disc pulls harder in its plane than a sphere of the same mass, so we first convert the curve to
# $\sqrt{G M(\lt r)/r}$, which is what the halo measures. Every error below is the whole one: statistical and
# systematic, in quadrature.

# %%
from nimble_lib.core import G, eilers2019

curve = eilers2019()
curve_error = np.hypot(curve.error, curve.systematic)


def speed(result, radius):
    """The circular speed and its whole error, in km/s; NaN where the fit is not constrained."""
    inner, outer = result.profile.constrained
    known = np.clip(radius, inner, outer)
    low, mass, high = result.mass(known).value
    error = np.hypot((high - low) / 2, result.profile.systematic_at(known))
    return np.where(
        known == radius, np.sqrt(G * mass / known) * np.array([1 + 0 * mass, error / mass / 2]), np.nan
    )


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def cells(values, errors, digits=0):
    return [
        "–" if np.isnan(v) else f"{v:.{digits}f} ± {e:.{digits}f}"
        for v, e in zip(values, errors, strict=True)
    ]


RADII = np.array([10.0, 20, 50, 100])
speeds = {sample: speed(result, RADII) for sample, result in samples.items()}
speeds["the disc"] = [
    np.interp(RADII, curve.radius, y, right=np.nan) for y in (curve.spherical_speed, curve_error)
]
header = ["v_c [km/s]", *(f"{radius:g} kpc" for radius in RADII)]
print(speed_table := table(header, [[name, *cells(*pair)] for name, pair in speeds.items()]))

# %% [markdown]
# ### Then as an input
#
# `combine` multiplies the likelihoods, applies the prior once, and compares each input with the rest.
#
# It also looks for stars that two samples share, by their places, and here it is fooled. DESI and SDSS do
# share stars, but the two tables put them about 0.15° apart. We count them as the excess of near pairs over
# those found with one sky turned by a degree. They count twice, which makes the two samples' joint
# statistical error too small by a few per cent of itself.

# %%
from astropy.coordinates import SkyCoord

desi_places, (l, b) = SkyCoord(*samples["DESI stars"].sky.T, unit="deg"), samples["SDSS stars"].sky.T
gaps = [SkyCoord(l + turn, b, unit="deg").match_to_catalog_sky(desi_places)[1].deg for turn in (0, 1)]
shared = np.mean(gaps[0] < 0.25) - np.mean(gaps[1] < 0.25)

halo_alone = nimble_lib.combine(samples)
joint = nimble_lib.combine(samples, rotation_curve="eilers2019")
verdict = [*joint.report, *(f"warning: {warning}" for warning in joint.warnings)]
verdict.append(
    f"About {shared:.0%} of SDSS's stars are DESI's too. Their listed places differ, so they count twice"
)
for one in joint.diagnostics["inputs"]:
    if (pull := one["largest_pull"]) and abs(pull["pull"]) > 2:
        side = "more" if pull["pull"] > 0 else "less"
        verdict.append(f"In tension, at over 2σ: {one['name']}, with {side} mass at {pull['radius']:.0f} kpc")
print(*verdict, "", joint, sep="\n")

# %% [markdown]
# At 10 kpc the samples agree, with each other and with the disc. **Beyond 30 kpc they disagree**: DESI's
# stars give a fast-falling circular speed, and the satellites and clusters a far higher one. Either side may
# be at fault. `df` is weakest far out. The satellites rest on an assumed density, and include the Magellanic
# Clouds and their companions, which fell in lately. The joint profile lies between, and its errors assume
# that all are right, so out there they are too small. The report gives the masses without each side.
#
# ### Beside the published masses
#
# Nothing above was chosen with these values in view. They are not independent of ours, since they use some of
# the same stars and clusters. Each is drawn with its whole 1σ error. Eadie & Jurić give a 50% interval, which
# we widen to 68% as for a Gaussian.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import RADIUS_LABEL, use_style

PUBLISHED = [  # source, radius in kpc, and mass, error below and error above in 1e11 Msun
    ("Posti & Helmi 2019", 20, 1.91, 0.17, 0.18),
    ("Watkins et al. 2019", 21.1, 2.1, 0.3, 0.4),
    ("Watkins et al. 2019", 39.5, 4.2, 0.6, 0.7),
    ("Eadie & Jurić 2019", 50, 3.7, 0.8 / 0.674, 1.4 / 0.674),
    ("Bird et al. 2022", 50, 4.1, *[np.hypot(1.2, 0.6)] * 2),
    ("Deason et al. 2021", 100, 6.07, *[np.hypot(0.29, 1.21)] * 2),
    ("Medina et al. 2025", 100, 5.7, 0.7, 0.8),
]
CAUTUN = {20: 1.93, 30: 2.66, 50: 3.94, 100: 6.49}  # the model of Cautun et al. (2020)
PUBLISHED_M200 = "1.01 ± 0.24 x 1e12 Msun before the LMC fell in (Deason et al. 2021)"
ORIGIN = (
    "DESI and SDSS stars (ReflexMotion), clusters (GaiaTools), satellites (LVDB), disc (Eilers et al. 2019)"
)
radius = np.geomspace(5, 150, 200)


def draw_speed(axes, result, colour, label):
    middle, error = speed(result, radius)
    axes.fill_between(radius, middle - error, middle + error, color=colour, alpha=0.15, linewidth=0)
    axes.plot(radius, middle, color=colour, label=label)


def draw_disc(axes):
    dots = {"fmt": "o", "color": "k", "markersize": 3, "linewidth": 0.7}
    axes.errorbar(curve.radius[::2], curve.spherical_speed[::2], curve_error[::2], **dots, label="the disc")
    axes.set(ylabel=r"$\sqrt{G M(<r)/r}$ [km/s]")


def radius_axis(axes, outer=150):
    ticks = [tick for tick in (5, 10, 20, 50, 100) if tick <= outer]
    axes.set(xlabel=RADIUS_LABEL, xscale="log", xlim=(4.8, outer))
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.tick_params(which="minor", labelbottom=False)


use_style()
figure, (apart, together) = plt.subplots(1, 2, figsize=(11, 4.6))
for number, (sample, result) in enumerate(samples.items()):
    draw_speed(apart, result, f"C{number}", f"{sample} ({result.settings['method']})")
draw_disc(apart)
apart.set(title="Each sample alone, with its whole error")
apart.set_ylim(bottom=80)
apart.legend(loc="lower left")

middle, error = speed(joint, radius)
mass = radius * middle**2 / G / 1e11
whole = {"color": "C0", "alpha": 0.15, "linewidth": 0, "label": "with the systematic error"}
together.plot(radius, mass, color="C0", label="four samples and the disc")
together.fill_between(radius, *joint.mass(radius).value[::2] / 1e11, color="C0", alpha=0.3, linewidth=0)
together.fill_between(radius, mass * (1 - 2 * error / middle), mass * (1 + 2 * error / middle), **whole)
together.plot(
    CAUTUN.keys(), CAUTUN.values(), "--", color="0.3", linewidth=1, label="Cautun et al. 2020 (model)"
)
for number, source in enumerate(dict.fromkeys(row[0] for row in PUBLISHED)):
    at, value, *errors = np.array([row[1:] for row in PUBLISHED if row[0] == source]).T
    nudge = 1.015 ** (-1) ** (number + 1)  # so that bars at one radius do not hide each other
    marks = {"fmt": "os^Dv<"[number], "color": "k", "mfc": "w", "markersize": 5, "linewidth": 0.9}
    together.errorbar(at * nudge, value, errors, **marks, label=source)
together.set(ylabel=r"$M(<r)$ [$10^{11}\,M_\odot$]", title="Combined, beside published masses")
together.set_ylim(bottom=0)
together.legend(loc="upper left")
if any("disagree" in warning for warning in joint.warnings):
    note = "The samples disagree,\nand these bands do not allow for it."
    together.text(0.97, 0.04, note, transform=together.transAxes, ha="right")
for axes in (apart, together):
    radius_axis(axes)
work.figure(figure, "milky_way", origin=ORIGIN)

# %% [markdown]
# ### What the choices cost
#
# **A borrowed density** (left) is the lesson. The Jeans equation makes the mass roughly proportional to the
# density's slope,
#
# $$
# M(\lt r) = -\frac{r\,\sigma_r^2}{G}
# \left(\frac{d\ln\rho}{d\ln r} + \frac{d\ln\sigma_r^2}{d\ln r} + 2\beta\right),
# $$
#
# so the same stars give whatever the density tells them to. Inside its break the slope of $-2$ nearly cancels
# $2\beta$, and the circular speed falls far below the disc's. Only the statistical band is drawn there, to
# show how little it knows of this.
#
# **The variations** (middle and right) are drawn against each sample's whole error. Half a sample differs
# from the whole by chance too, by about the statistical error.

# %%
figure, (lesson, *panels) = plt.subplots(1, 3, figsize=(13, 4.4))
for name, colour in zip(["", *BORROWED], ("C0", "C4", "C5"), strict=True):
    profile = fits["DESI stars", name].profile
    inside = ~profile.extrapolated
    low, middle, high = np.percentile(profile.circular_velocity[:, inside], [16, 50, 84], axis=0)
    lesson.fill_between(profile.radius[inside], low, high, color=colour, alpha=0.2, linewidth=0)
    lesson.plot(profile.radius[inside], middle, color=colour, label=name or "no density (df)")
draw_disc(lesson)
lesson.set(title="DESI stars, with a borrowed density", ylim=(70, None))  # room for the legend
lesson.legend(loc="lower right")
for axes, sample in zip(panels, STARS, strict=True):
    middle, error = speed(samples[sample], radius)
    edge = 200 * error / middle
    axes.fill_between(radius, -edge, edge, color="0.5", alpha=0.2, linewidth=0, label="the whole error")
    for number, name in enumerate(VARIATIONS):
        change = (speed(fits[sample, name], radius)[0] / middle) ** 2 - 1
        axes.plot(radius, 100 * change, color=f"C{number}", label=name)
    axes.set(ylabel="change in $M(<r)$ [%]", title=f"{sample}, varied")
    axes.set_ylim(top=2 * axes.get_ylim()[1])  # room for the legend
    axes.legend(loc="upper left")
for axes in (lesson, *panels):
    radius_axis(axes, 100)
work.figure(figure, "milky_way_choices", origin=ORIGIN)

changes = [
    [
        f"{sample}, {name}",
        *(
            f"{share:+.0%}"
            for share in (result.mass(RADII[:3]) / samples[sample].mass(RADII[:3]))[1].value - 1
        ),
    ]
    for (sample, name), result in fits.items()
    if name
]
print(change_table := table(["change in mass", *header[1:4]], changes))

# %% [markdown]
# ### The numbers to quote


# %%
def masses(result):
    low, middle, high = result.mass(RADII).value / 1e11
    parts = zip(middle, (high - low) / 2, result.profile.systematic_at(RADII) / 1e11, strict=True)
    texts = ["{:.2f} ± {:.2f} ± {:.2f}".format(*part) for part in parts]
    return np.where(result.profile.constrained[1] >= RADII, texts, "–")


def without(name):
    rest = {sample: result for sample, result in samples.items() if sample != name}
    return nimble_lib.combine(rest, rotation_curve="eilers2019")


published = [
    "; ".join(f"{m:.2f} +{up:.2f} −{down:.2f} ({name})" for name, r, m, down, up in PUBLISHED if r == at)
    or "–"
    for at in RADII
]
mass_table = table(
    ["M(<r) [1e11 Msun] ± statistical ± systematic", *header[1:]],
    [
        ["four samples and the disc", *masses(joint)],
        ["four samples alone", *masses(halo_alone)],
        *(
            [f"the disc, and all but the {name}", *masses(without(name))]
            for name in ("DESI stars", "satellites")
        ),
        ["published", *published],
        ["Cautun et al. 2020 (model)", *(f"{CAUTUN.get(at, '–')}" for at in RADII)],
    ],
)
halo = [line for line in repr(joint).splitlines() if not line.startswith(("Mass from", "M(<"))]
sections = {
    "Masses": "\n\n".join([mass_table, *halo, f"For comparison, M200 = {PUBLISHED_M200}."]),
    "Each sample alone": speed_table + "\n\nErrors are statistical and systematic together.",
    "Do they agree?": "\n".join(f"- {line}" for line in verdict),
    "What the choices cost": change_table,
}
text = "\n\n".join(f"## {title}\n\n{body}" for title, body in sections.items())
work.report("milky_way.md", f"# The Milky Way\n\nMade by notebook 08. Data: {ORIGIN}.\n\n{text}\n")
print(mass_table)

# %% [markdown]
# ### A check
#
# There is no truth to compare with, but there are independent measurements. At 10 and 20 kpc each sample of
# stars must meet the disc, and at 50 kpc the published masses. At all three they must meet each other. The
# limit is 3σ of the whole error. The borrowed density, judged by its statistical band, must fail at 10 kpc,
# or the test would have no teeth. The clusters and satellites are judged by `combine`, above.


# %%
def tension(one, other):
    return np.abs(one[0] - other[0]) / np.hypot(one[1], other[1])


at_50 = np.array([(mass, (down + up) / 2) for _, r, mass, down, up in PUBLISHED if r == 50]).mean(axis=0)
outside = np.array(speeds["the disc"])[:, :3]
outside[:, 2] = np.sqrt(G * at_50[0] * 1e11 / 50) * np.array([1, at_50[1] / at_50[0] / 2])
desi, sdss = (speeds[sample][:, :3] for sample in STARS)
pairs = {
    "DESI, and others": (desi, outside),
    "SDSS, and others": (sdss, outside),
    "DESI and SDSS": (desi, sdss),
}
for name, pair in pairs.items():
    print(f"{name}, at 10, 20 and 50 kpc:", *(f"{sigmas:.1f}σ" for sigmas in tension(*pair)))
    assert np.all(tension(*pair) < 3), name

borrowed = np.sqrt(G * fits["DESI stars", next(iter(BORROWED))].mass(10).value / 10)
assert tension((borrowed[1], np.ptp(borrowed) / 2), outside[:, 0]) > 3
