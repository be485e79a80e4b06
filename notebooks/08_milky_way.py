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
# The paper stops at mocks. What do four real samples and the disc say of the Galaxy's mass when they are
# fitted together, do they agree, and how much of the answer comes from our choices?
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
# **Reads** those files. **Writes** `fits/milky_way_*/`, the figures `milky_way`, `milky_way_shared` and
# `milky_way_choices`, and `milky_way.md`. **Takes** about a minute.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # changes only where files go: the catalogues are always used in full
catalogues = ""  # folder of public tables; empty means the environment variable NIMBLE_CATALOGUES
download = False  # fetch the files that the folder lacks
rotation_curve = "eilers2019"  # their straight line, or the path of a table
slope_error = 0.75  # 1σ of the density slopes of the clusters and the satellites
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
# **The clusters and satellites** are too few for `df`. The Jeans equation needs their density, and neither
# list is complete, so we give each a rough one and marginalise over its slope. Two more choices follow the
# fits' own warnings and the physics. The clusters rotate, so we fit their rotation. And the satellites that
# fell in with the Large Magellanic Cloud are not independent tracers, so we leave them out.

# %%
TABLES = {
    "DESI stars": ("desi_bhb.csv", {}),
    "SDSS stars": ("sdss_bhb.txt", {}),
    "clusters": ("globular_clusters_edr3.txt", {"density": "broken:-2,-3.5,4", "streaming": True}),
    "satellites": ("dwarfs_lvdb.csv", {"density": "power:-2.5", "where": "host == 'mw'"}),
}
STARS = ("DESI stars", "SDSS stars")


def table_of(name, /, **changes):
    file, options = TABLES[name]
    return {"source": Path(work.catalogues) / file, "slope_error": slope_error} | options | changes


# %% [markdown]
# **The variations** change one thing at a time. Sagittarius's stream is the halo's largest substructure, and
# the finder takes only its coldest parts. Metal-rich and metal-poor stars have different orbits but feel one
# potential.
#
# That split needs care. DESI's [Fe/H] piles up at −4, the edge of its grid of spectra, for 606 stars. Nearly
# all are hotter than 10,000 K, where metal lines vanish, so it means "unknown". Left in, they would make the
# metal-poor half the hot half too, and hot BHB stars have their own error of distance. We leave out both the
# pile and the temperatures at which it forms.

# %%
MEASURED = {"DESI stars": ["FeH > -3.9", "TEFF < 10200"], "SDSS stars": []}
VARIATIONS = {
    "without Sagittarius's plane": {name: {"where": "abs(sgr_b) > 15"} for name in STARS},
    "[Fe/H] below −1.9": {name: {"where": [*MEASURED[name], "FeH < -1.9"]} for name in STARS},
    "[Fe/H] above −1.9": {name: {"where": [*MEASURED[name], "FeH >= -1.9"]} for name in STARS},
}
VARIATIONS |= {
    f"satellites' slope fixed at {slope}": {"satellites": {"density": f"power:{slope}", "slope_error": 0}}
    for slope in (-2, -2.5, -3.5)
}
CASES = {("", name): {} for name in TABLES}
CASES |= {(label, name): change for label, changes in VARIATIONS.items() for name, change in changes.items()}
CASES["borrowed", "DESI stars"] = {"density": "broken:-2.3,-4.6,27", "slope_error": 0.15}

# %% [markdown] tags=["compute"]
# ## Part 1: the fits
#
# One call fits all four tables and the disc's rotation curve to one potential. None of the tables is tidy:
# they have blank cells, a header in a comment and two-sided errors. The reader needs no help with them.
#
# We also fit each table alone, and under each variation. `combine` can then join those in any way we like,
# by the same arithmetic and in a moment.

# %%
if batch == 0:
    tables = [table_of(name, name=name) for name in TABLES]
    result = nimble_lib.fit(tables, rotation_curve=rotation_curve)
    result.save(work.product("fits/milky_way_joint/fit.h5").parent, figures=False)

for number, ((_, name), change) in enumerate(CASES.items()):
    if (number + 1) % batches == batch:
        result = nimble_lib.fit(**table_of(name, **change))
        result.save(work.product(f"fits/milky_way_{number}/fit.h5").parent, figures=False)

# %% [markdown] tags=["gather"]
# ## Part 2: the answer
#
# ### What the joint fit says of itself
#
# Each input's *tension* is its distance from the mean of the others, in units of the error that they do not
# share.
#
# Three warnings are left. The first is the subject of the next step. The clusters that lack an error of
# distance are faint ones, and most lack a velocity too; since their density is given, not counted, losing
# them biases nothing. And the satellites are few, which is why we do not quote them alone.

# %%
joint = nimble_lib.load(work.data / "fits/milky_way_joint")
fits = {case: nimble_lib.load(work.data / f"fits/milky_way_{number}") for number, case in enumerate(CASES)}
alone = {name: fits["", name] for name in TABLES}

last_blank = max(number for number, line in enumerate(joint.report) if not line)  # it ends the reader's part
verdict = [line.strip() for line in joint.report[last_blank + 1 :]]
verdict += [f"warning: {finding.message}" for finding in joint.findings]
print(*verdict, sep="\n")

# %% [markdown]
# ### The stars that DESI and SDSS share
#
# A sixth of SDSS's stars are DESI's too. Their positions do not show it, because SDSS's table has its sky
# turned by 0.2°, but their motions do. The joint fit counts each once, and learns from the pairs. The figure
# has those that are left when substructure is removed.
#
# Their distances (left) put the two tables on one scale. Each table also measures its own scale, by
# statistical parallax, without the other. The ratio of those two is the shaded strip, and is an independent
# test of both. The pairs scatter far less than the stated errors predict, which is why the fit warned. `df`
# fits a factor on those errors, so there is nothing more for us to do.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style
from nimble_lib.results import match_stars, published_masses

desi, sdss = (alone[name].stars for name in STARS)
desi, sdss = (stars.select(index) for stars, index in zip((desi, sdss), match_stars(desi, sdss), strict=True))
scales = [alone[name].estimate.calibration[0]["distance_scale"] for name in STARS]
by_motions, spread = scales[0].mean() / scales[1].mean(), np.hypot(*np.log(scales).std(axis=1))

use_style()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.plot(desi.distance, sdss.distance / desi.distance, ".", markersize=2, label=f"{len(desi)} shared stars")
left.axhspan(by_motions - spread, by_motions + spread, color="C1", alpha=0.4, label="from the stars' motions")
left.set(xlabel="DESI's distance [kpc]", ylabel="SDSS's distance over DESI's")
left.legend()
right.hist(sdss.radial_velocity - desi.radial_velocity, 60, histtype="step")
right.set(xlabel="SDSS's velocity less DESI's [km/s]", ylabel="stars")
work.figure(figure, "milky_way_shared", origin="DESI and SDSS stars (ReflexMotion)")

# %% [markdown]
# ### Each input alone, and all together
#
# On the left is each input with its total uncertainty. A disc accelerates stars more in its plane than a
# sphere of the same mass would, so its curve is converted to $\sqrt{G M(\lt r)/r}$. By default that curve is
# the straight line that Eilers et al. (2019) fitted, not their table, which lies 3.5 to 5.5% lower near
# 20 kpc. A curve also rises and falls with the Sun's speed that was assumed for it. The halo stars prefer a
# slower Sun than theirs, so the curve is lowered by the amount that is printed above.
#
# On the right is the joint fit. Nothing was chosen with the published masses in view. They are not
# independent of ours, since they use some of the same stars and clusters.


# %%
def mass(result, radius):
    """The median, and the statistical and systematic errors, in 1e11 Msun."""
    low, middle, high = result.mass(radius).value
    return np.array([middle, (high - low) / 2, result.profile.systematic_at(radius)]) / 1e11


def draw_inputs(axes):
    for number, one in enumerate(joint.diagnostics["inputs"]):
        vcirc, error = np.array(one["vcirc"]), np.exp(np.hypot(one["statistical"], one["systematic"]))
        axes.fill_between(one["radius"], vcirc / error, vcirc * error, color=f"C{number}", alpha=0.15, lw=0)
        axes.plot(
            one["radius"], vcirc, color=f"C{number}", label=one["name"].replace("2019", "2019 (a line)")
        )
    axes.set(ylabel=r"$\sqrt{G M(<r)/r}$ [km/s]", title="Each input alone")
    axes.set_ylim(bottom=0)
    axes.legend(loc="lower left")


def draw_published(axes):
    for paper, marker in zip(published_masses(), "os^Dv<>", strict=False):
        value, style = np.divide(paper["mass"], 1e11), {"color": "k", "linewidth": 0.9}
        if "below" in paper:
            radius = np.multiply(paper["r"], 1.02 if marker in "Dv" else 1)  # so that no bar hides another
            errors = np.divide([paper["below"], paper["above"]], 1e11)
            axes.errorbar(radius, value, errors, fmt=marker, mfc="w", ms=5, label=paper["source"], **style)
        else:
            axes.plot(paper["r"], value, "--", label=f"{paper['source']} (model)", **style)


# %%
ORIGIN = "DESI and SDSS stars (ReflexMotion), clusters (GaiaTools), satellites (LVDB), disc (Eilers et al.)"
radius = np.geomspace(5, 120, 100)
middle, statistical, systematic = mass(joint, radius)

figure, (apart, together) = plt.subplots(1, 2, figsize=(11, 4.6))
draw_inputs(apart)
for error, label in ((np.hypot(statistical, systematic), "total uncertainty"), (statistical, None)):
    together.fill_between(radius, middle - error, middle + error, color="C0", alpha=0.2, lw=0, label=label)
together.plot(radius, middle, color="C0", label="four samples and the disc")
draw_published(together)
together.set(ylabel=r"$M(<r)$ [$10^{11}\,M_\odot$]", title="The joint fit, beside published masses")
together.set_ylim(bottom=0)
together.legend(loc="upper left")
for axes in (apart, together):
    log_radius_axis(axes, (4.8, 125))
work.figure(figure, "milky_way", origin=ORIGIN)

# %% [markdown]
# Within 20 kpc the inputs agree. **Farther out there is tension**: the two samples of stars give a falling
# circular velocity, and the satellites a far higher one. Either side may be at fault. `df` is weakest far
# out. The satellites fell in lately, and are found more easily near their pericentres, where they move
# fastest. The joint profile lies between, and its systematic error grows if the inputs need that to agree.
#
# ### What the choices cost
#
# Each curve repeats the joint fit with one thing changed, or one input left out. Half of the stars differ
# from all of them by chance too, by about the statistical error.

# %%
varied = {
    label: nimble_lib.combine(
        alone | {name: fits[label, name] for name in changes}, rotation_curve=rotation_curve
    )
    for label, changes in VARIATIONS.items()
}
for label, names in {"only the stars and the disc": STARS, "no satellites": [*STARS, "clusters"]}.items():
    varied[label] = nimble_lib.combine({name: alone[name] for name in names}, rotation_curve=rotation_curve)
varied["no rotation curve"] = nimble_lib.combine(alone)

figure, panels = plt.subplots(1, 3, figsize=(13, 4.2), sharey=True)
edge = 100 * np.hypot(statistical, systematic) / middle
for number, (label, result) in enumerate(varied.items()):
    panels[number // 3].plot(radius, 100 * (mass(result, radius)[0] / middle - 1), label=label)
for axes, title in zip(panels, ("The stars", "The satellites' density", "The inputs"), strict=True):
    axes.fill_between(radius, -edge, edge, color="0.5", alpha=0.2, lw=0, label="total uncertainty")
    log_radius_axis(axes, (4.8, 125))
    axes.set(title=title)
    axes.legend(loc="lower left")
panels[0].set(ylabel="change in $M(<r)$ [%]")
work.figure(figure, "milky_way_choices", origin=ORIGIN)

# %% [markdown]
# ### The numbers to quote
#
# The last row is a lesson. The Jeans equation makes the mass roughly proportional to the density's slope,
#
# $$
# M(\lt r) = -\frac{r\,\sigma_r^2}{G}
# \left(\frac{d\ln\rho}{d\ln r} + \frac{d\ln\sigma_r^2}{d\ln r} + 2\beta\right),
# $$
#
# so DESI's stars, given a density borrowed from another survey (Deason et al. 2011), give whatever it tells
# them to. Inside its break the slope nearly cancels $2\beta$, and the mass falls far below the disc's.

# %%
from nimble_lib.paper import markdown_table

RADII = np.array([10.0, 20, 50, 100])


def cells(result):
    texts = ["{:.2f} ± {:.2f} ± {:.2f}".format(*column) for column in mass(result, RADII).T]
    inner, outer = result.profile.constrained
    return np.where((inner <= RADII) & (outer >= RADII), texts, "–")


def published(quantity, at=None, unit=1e11):
    return "; ".join(
        f"{paper['mass'][i] / unit:.2f}"
        + (f" +{paper['above'][i] / unit:.2f} −{paper['below'][i] / unit:.2f}" if "below" in paper else "")
        + f" ({paper['source']})"
        for paper in published_masses(quantity)
        for i, r in enumerate(paper.get("r", [None]))
        if r == at
    )


rows = {"**four samples and the disc**": joint} | varied | {f"{name} alone": alone[name] for name in TABLES}
rows["DESI stars, with a borrowed density"] = fits["borrowed", "DESI stars"]
lines = [[label, *cells(result)] for label, result in rows.items()]
lines.insert(1, ["published", *(published("enclosed", at) or "–" for at in RADII)])
header = ["M(<r) [1e11 Msun] ± statistical ± systematic", *(f"{at:g} kpc" for at in RADII)]
print(table := markdown_table(header, lines))

# %%
summary = [line for line in repr(joint).splitlines() if not line.startswith(("Mass from", "M(<"))]
summary.insert(1, f"Published M200, in 1e12 Msun: {published('m200', unit=1e12)}")
print(*summary[:2], sep="\n")
sections = {"Masses": table} | {
    title: "\n".join(f"- {line}" for line in part)
    for title, part in {"What else the joint fit finds": summary, "Do they agree?": verdict}.items()
}
text = "\n\n".join(f"## {title}\n\n{body}" for title, body in sections.items())
work.report("milky_way.md", f"# The Milky Way\n\nMade by notebook 08. Data: {ORIGIN}.\n\n{text}\n")

# %% [markdown]
# ### A check
#
# There is no truth to compare with, but there are independent measurements.
#
# - The two tables' own scales must have the ratio that their shared stars show, within 3σ.
# - The two tables alone must agree from 10 to 50 kpc, within 3σ of their statistical errors.
# - The joint mass must lie within 15% of the model of Cautun et al. (2020) at 20 kpc, and within 30% at
#   50 kpc. That is about the spread of the published masses. The borrowed density must fail the first
#   limit, and the satellites alone the second, or the test would have no teeth.

# %%
by_pairs = np.median(sdss.distance / desi.distance)
print(f"Ratio of the scales: {by_motions:.3f} by the motions, {by_pairs:.3f} by the pairs")
assert abs(by_motions - by_pairs) < 3 * spread

one, other = (mass(alone[name], RADII[:3]) for name in STARS)
assert np.all(np.abs(one[0] - other[0]) < 3 * np.hypot(one[1], other[1]))

model = next(paper for paper in published_masses() if "below" not in paper)
for at, limit, wrong in ((20, 0.15, fits["borrowed", "DESI stars"]), (50, 0.3, alone["satellites"])):
    expected = np.interp(at, model["r"], model["mass"]) / 1e11
    assert abs(mass(joint, at)[0] / expected - 1) < limit < abs(mass(wrong, at)[0] / expected - 1)

# %% [markdown]
# ## Things to try
#
# - Set `rotation_curve` to a file of Eilers et al.'s table, or of any newer curve. How far does the mass
#   move at 20 kpc, and at 50?
# - Set `slope_error = 0.15`, as if the densities were known. The clusters and satellites gain weight, and the
#   tension grows.
