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
# The paper analyses only mocks. What do four real samples and the disc's rotation curve imply for the
# Galaxy's mass out to 100 kpc, once we allow for the Large Magellanic Cloud (LMC)? Do they agree, and how
# much of the answer comes from our choices?
#
# We use the public tables exactly as they are distributed. Two are of blue horizontal-branch (BHB) stars,
# which are standard candles.
#
# | file | what it holds | from the GitHub repository |
# | --- | --- | --- |
# | `desi_bhb.csv` | DESI's BHB stars (Byström et al. 2025) | michael-petersen/ReflexMotion |
# | `sdss_bhb.txt` | SDSS's BHB stars | michael-petersen/ReflexMotion |
# | `globular_clusters_edr3.txt` | globular clusters, from Gaia EDR3 | GalacticDynamics-Oxford/GaiaTools |
# | `dwarfs_lvdb.csv` | satellite galaxies | apace7/local_volume_database |
# | `rotation_curve_eilers2019.txt` | the disc (Eilers et al. 2019) | MariusCautun/Milky_Way_mass_profile |
#
# They are not part of this project. Set `catalogues` to a folder that holds them, or set `download` too, to
# fetch them into it by checksum.
#
# **Reads** those files. **Writes** `fits/milky_way_*/`, the figures `milky_way`, `milky_way_shared`,
# `milky_way_densities` and `milky_way_choices`, and `milky_way.md`. **Takes** about two minutes.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # changes only where files go: the catalogues are always used in full
catalogues = ""  # folder of public tables; empty means the environment variable NIMBLE_CATALOGUES
download = False  # fetch the files that the folder lacks
rotation_curve = ""  # the path of a table; empty means that of Eilers et al., and "eilers2019" their line
star_density = "Amarante et al. 2024"  # the stars' density in the main fit: one of the DENSITIES below
star_slope_error = 0.3  # 1σ of the slopes of that density
slope_error = 0.75  # 1σ of the density slopes of the clusters and the satellites
batch = 0  # which share of the fits Part 1 makes
batches = 1  # how many shares there are

# %%
import os
from pathlib import Path

import numpy as np

import nimble_lib
from nimble_lib.paper import download_catalogues, what_is_needed
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, catalogues=catalogues or os.environ.get("NIMBLE_CATALOGUES", ""))
if download is True and work.catalogues:
    download_catalogues(work.catalogues)
if needed := what_is_needed(work.catalogues):
    print(needed)
    raise SystemExit  # the cells below cannot run
curve = rotation_curve or Path(work.catalogues) / "rotation_curve_eilers2019.txt"

# %% [markdown]
# ## The choices
#
# **The stars.** The spectroscopic selection function of the BHB stars is unknown, so their counts do not
# measure their density. We fit them with `df` (notebook 14), which needs no selection function. Their
# velocities alone fix the mass near 20 kpc, but further out the answer rests on their density (notebook 19).
#
# Photometric surveys have measured the density of these same tracers, and they disagree. Below, each is a
# broken power law that holds only between the radii where it was measured. The main fit uses that of Amarante
# et al. (2024). It has the most stars, spans all our radii, and comes from the imaging in which DESI chose
# its targets. Its slopes vary across the sky, so we allow each an error of 0.3, far more than its formal one.

# %%
DENSITIES = {  # the radii in kpc at which each power law begins and ends, and the slopes between them
    "Amarante et al. 2024": ([5, 19.1, 120], [-2.9, -4.5]),
    "Deason et al. 2011": ([4, 27, 40], [-2.3, -4.6]),
    "Thomas et al. 2018": ([15, 41.4, 220], [-4.24, -3.21]),
    "Fukushima et al. 2018": ([50, 300], [-3.5]),
}


def with_density(name):
    radii, slopes = DENSITIES[name]
    density = np.exp(np.r_[0, np.cumsum(np.diff(np.log(radii)) * slopes)])
    return {"method": "df", "density": (np.array(radii, float), density), "slope_error": star_slope_error}


# %% [markdown]
# **The clusters and satellites** are too few for `df`. The Jeans equation needs their density, and neither
# list is complete, so we give each a rough one and marginalise over its slope. The clusters rotate, so we fit
# their rotation too.
#
# **The LMC** needs no choice. `fit` leaves out the Clouds and the satellites that arrived with them. It fits
# a single LMC model to the reflex motion in all four tables, and then weights each tracer to correct for the
# LMC's tidal field.

# %%
TABLES = {
    "DESI stars": ("desi_bhb.csv", with_density(star_density)),
    "SDSS stars": ("sdss_bhb.txt", with_density(star_density)),
    "clusters": ("globular_clusters_edr3.txt", {"density": "broken:-2,-3.5,4", "streaming": True}),
    "satellites": ("dwarfs_lvdb.csv", {"density": "power:-2.5"}),
}
STARS = ("DESI stars", "SDSS stars")


def table_of(name, /, **changes):
    file, options = TABLES[name]
    return {"source": Path(work.catalogues) / file, "slope_error": slope_error} | options | changes


# %% [markdown]
# **The variations** change one thing at a time. The first ones give the stars another density, or only the
# broad prior that `df` uses by default. Sagittarius's stream is the halo's largest substructure, and the
# finder removes only its coldest parts. Metal-rich and metal-poor stars have different orbits, but they feel
# one potential.
#
# That split needs care. DESI's [Fe/H] piles up at −4, the edge of its grid of spectra, for 606 stars. Nearly
# all are hotter than 10,000 K, where metal lines vanish, so the value means "unknown". If we kept these
# stars, the metal-poor half of the sample would also be the hotter half, and hot BHB stars have a distance
# error of their own. We therefore exclude both the stars at −4 and the range of temperature in which they
# pile up.

# %%
PRIOR = "the default prior"
MEASURED = {"DESI stars": ["FeH > -3.9", "TEFF < 10200"], "SDSS stars": []}
OTHER_DENSITIES = {name: with_density(name) for name in DENSITIES if name != star_density}
OTHER_DENSITIES[PRIOR] = {"density": None}
VARIATIONS = {label: dict.fromkeys(STARS, options) for label, options in OTHER_DENSITIES.items()}
VARIATIONS |= {
    "without Sagittarius's plane": {name: {"where": "abs(sgr_b) > 15"} for name in STARS},
    "[Fe/H] below −1.9": {name: {"where": [*MEASURED[name], "FeH < -1.9"]} for name in STARS},
    "[Fe/H] above −1.9": {name: {"where": [*MEASURED[name], "FeH >= -1.9"]} for name in STARS},
}
VARIATIONS["Fukushima et al. 2018"] = {  # SDSS's stars end about where this density begins
    "DESI stars": with_density("Fukushima et al. 2018"),
    "SDSS stars": {"density": None},
}
for slope in (-2, -3.5):
    change = {"density": f"power:{slope}", "slope_error": 0}
    VARIATIONS[f"satellites' slope fixed at {slope}"] = {"satellites": change}
CASES = {(label, name): change for label, changes in VARIATIONS.items() for name, change in changes.items()}
HEAVY_LMC = 1.5e11  # Msun: about what streams give
LMC_CHOICES = {"joint": "auto", "no_lmc": "none", "heavy_lmc": HEAVY_LMC}

# %% [markdown] tags=["compute"]
# ## Part 1: the fits
#
# One call fits all four tables and the disc's rotation curve to one potential. None of the tables is tidy:
# they have blank cells, a header in a comment and two-sided errors. The reader needs no help with them. We
# make that call three times: with the LMC's mass fitted to the data, with no LMC, and with the LMC's mass
# fixed.
#
# We then refit single tables under each variation, with the LMC held at the mass that the joint fit found.
# `combine` can join those with the other tables' fits, by the same arithmetic and in a moment.

# %%
for number, (folder, lmc) in enumerate(LMC_CHOICES.items()):
    if min(number, batches - 1) == batch:
        result = nimble_lib.fit([table_of(name, name=name) for name in TABLES], rotation_curve=curve, lmc=lmc)
        result.save(work.product(f"fits/milky_way_{folder}/fit.h5").parent, figures=False)
        if lmc == "auto":
            found = result.diagnostics["lmc"]

if batch == 0:
    lmc = found["model_mass"] if found["outcome"] == "corrected" else "none"
    for number, ((_, name), change) in enumerate(CASES.items()):
        result = nimble_lib.fit(**table_of(name, **change), lmc=lmc)
        result.save(work.product(f"fits/milky_way_{number}/fit.h5").parent, figures=False)

# %% [markdown] tags=["gather"]
# ## Part 2: the answer
#
# ### What the joint fit says of itself
#
# An input's *tension* is its difference from the mean of the other inputs, divided by the part of the
# uncertainty that they do not have in common. The warnings follow. The clusters that lack an error of
# distance are faint ones, and most lack a velocity too. The clusters' density profile is given, not derived
# from their counts, so dropping these clusters causes no bias. The satellites are few, which is why we do not
# quote them alone.

# %%
joint, no_lmc, heavy_lmc = (nimble_lib.load(work.data / f"fits/milky_way_{folder}") for folder in LMC_CHOICES)
fits = {case: nimble_lib.load(work.data / f"fits/milky_way_{number}") for number, case in enumerate(CASES)}
alone = joint.parts

last_blank = max(number for number, line in enumerate(joint.report) if not line)  # it ends the reader's part
verdict = [
    line.strip() for line in joint.report[last_blank + 1 :] if not line.startswith(f"{Path(curve).name}:")
]
verdict += [f"warning: {finding.message}" for finding in joint.findings]
print(*verdict, sep="\n")

# %% [markdown]
# ### The LMC
#
# The reflex is the outer halo's velocity relative to the disc. The LMC predicts its direction, and the
# measured speed gives the LMC's mass. These samples cover a third of the sky and thin out beyond 50 kpc, so
# they measure it only roughly. The Bayes factor compares an LMC with a halo at rest.

# %%
found = joint.diagnostics["lmc"]
lmc_lines = [
    f"The {kind} reflex is {reflex['speed']:.0f} km/s, towards l = {reflex['l']:.0f}, b = {reflex['b']:.0f}."
    for kind, reflex in (("measured", found["measured_reflex"]), ("predicted", found["predicted_reflex"]))
]
lmc_lines.append(f"The measurement's error is {found['measured_reflex']['error']:.0f} km/s.")
lmc_lines.append(f"The Bayes factor for an LMC is {np.exp(found['log_bayes_factor']):.0f}.")
for words, key in (("whole mass", "mass"), ("mass inside 50 kpc", "mass_inside_50_kpc")):
    low, middle, high = np.divide(found[key], 1e11)
    lmc_lines.append(f"The LMC's {words} is {middle:.1f} ({low:.1f} to {high:.1f}) × 1e11 Msun.")
lmc_lines.append(
    f"Left out of the satellites: {', '.join(alone['satellites'].diagnostics['lmc_companions'])}."
)
print(*lmc_lines, sep="\n")

# %% [markdown]
# ### The stars that DESI and SDSS share
#
# A sixth of SDSS's stars are DESI's too. Their coordinates do not match, because those in SDSS's table are
# rotated by 0.2°, but their motions identify them as the same stars. The joint fit counts each once, and
# learns from the pairs. The figure shows the pairs that remain after substructure is removed.
#
# Their distances (left) put the two tables on one scale. Each table also measures its own scale, by
# statistical parallax, without the other. The ratio of those two is the shaded strip, and is an independent
# test of both. The pairs scatter far less than the stated errors predict, which is why the fit warned. `df`
# fits a factor on those errors, so there is nothing more for us to do.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style
from nimble_lib.results import match_stars, published_masses

in_desi, in_sdss = match_stars(alone["DESI stars"].stars, alone["SDSS stars"].stars)
desi = alone["DESI stars"].stars.select(in_desi)
sdss = alone["SDSS stars"].stars.select(in_sdss)
scales = [alone[name].estimate.calibration[0]["distance_scale"] for name in STARS]
by_motions = scales[0].mean() / scales[1].mean()
spread = np.hypot(*np.log(scales).std(axis=1))

use_style()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
left.plot(desi.distance, sdss.distance / desi.distance, ".", markersize=2, label=f"{len(desi)} shared stars")
left.axhspan(by_motions - spread, by_motions + spread, color="C1", alpha=0.4, label="from the stars' motions")
left.set(xlabel="DESI's distance [kpc]", ylabel="SDSS's distance over DESI's")
left.legend()
right.hist(sdss.radial_velocity - desi.radial_velocity, 60, histtype="step")
right.set(xlabel="SDSS's velocity minus DESI's [km/s]", ylabel="stars")
work.figure(figure, "milky_way_shared", origin="DESI and SDSS stars (ReflexMotion)")

# %% [markdown]
# ### Each input alone, and all together
#
# On the left is each input with its total uncertainty. A disc accelerates stars more in its plane than a
# sphere of the same mass would, so its curve is converted to $\sqrt{G M(\lt r)/r}$. We use the table of
# Eilers et al. (2019). The straight line that they fitted to it lies 3.5 to 5.5% higher near 20 kpc, where
# the curve meets the halo stars. A rotation curve also depends on the solar velocity that was assumed in
# deriving it. The halo stars favour a lower solar velocity than Eilers et al. assumed, so the curve is
# lowered by the amount printed above.
#
# On the right is the joint fit. Nothing was chosen to match the published masses. They are not independent
# of ours, since they use some of the same stars, clusters and satellites.


# %%
def mass(result, radius):
    """The median, and the statistical and systematic errors, in 1e11 Msun."""
    low, middle, high = result.mass(radius).value
    return np.array([middle, (high - low) / 2, result.profile.systematic_at(radius)]) / 1e11


def draw_inputs(axes):
    for number, one in enumerate(joint.diagnostics["inputs"]):
        vcirc = np.array(one["vcirc"])
        error = np.exp(np.hypot(one["statistical"], one["systematic"]))
        axes.fill_between(one["radius"], vcirc / error, vcirc * error, color=f"C{number}", alpha=0.15, lw=0)
        axes.plot(
            one["radius"], vcirc, color=f"C{number}", label=one["name"] if one["name"] in TABLES else "disc"
        )
    axes.set(ylabel=r"$\sqrt{G M(<r)/r}$ [km/s]", title="Each input alone")
    axes.set_ylim(bottom=0)
    axes.legend(loc="lower left")


def draw_published(axes):
    measurements = [paper for paper in published_masses() if "below" in paper]
    for number, (paper, marker) in enumerate(
        zip(measurements, "os^Dv<>PX*"[: len(measurements)], strict=True)
    ):
        radius = np.multiply(paper["r"], 1 + 0.03 * (number % 4 - 1.5))  # so that no bar hides another
        errors = np.divide([paper["below"], paper["above"]], 1e11)
        style = {"color": "k", "linewidth": 0.9, "mfc": "w", "ms": 5, "label": paper["source"]}
        axes.errorbar(radius, np.divide(paper["mass"], 1e11), errors, fmt=marker, **style)
    axes.plot(model["r"], np.divide(model["mass"], 1e11), "k--", lw=0.9, label=f"{model['source']} (model)")


# %%
ORIGIN = "DESI and SDSS stars (ReflexMotion), clusters (GaiaTools), satellites (LVDB), disc (Eilers et al.)"
model = next(paper for paper in published_masses() if "below" not in paper)
radius = np.geomspace(5, 120, 100)
middle, statistical, systematic = mass(joint, radius)

figure, (apart, together) = plt.subplots(1, 2, figsize=(11, 4.8))
draw_inputs(apart)
for error, label in ((np.hypot(statistical, systematic), "total uncertainty"), (statistical, None)):
    together.fill_between(radius, middle - error, middle + error, color="C0", alpha=0.2, lw=0, label=label)
together.plot(radius, middle, color="C0", label="four samples and the disc")
together.plot(radius, mass(no_lmc, radius)[0], color="C1", label="the same, with the LMC ignored")
draw_published(together)
together.set(ylabel=r"$M(<r)$ [$10^{11}\,M_\odot$]", title="The joint fit, beside published masses")
together.set_ylim(bottom=0)
together.legend(loc="upper left", fontsize="small")
for axes in (apart, together):
    log_radius_axis(axes, (4.8, 125))
work.figure(figure, "milky_way", origin=ORIGIN)

# %% [markdown]
# From 10 to 20 kpc the inputs agree. **Further out some tension is left**: the stars give a lower circular
# velocity than the satellites and the clusters do. The LMC does not explain that, since the correction lowers
# all of them. Either side may be at fault. The stars' mass rests on their density. The satellites fell in
# lately, and are found more easily near their pericentres, where they move fastest.
#
# ### How the answer follows the density
#
# On the left are the published slopes of the stars' density. The points are the slopes that DESI's velocities
# imply by themselves. The errors of these points are strongly correlated. On the right is the joint fit with
# each density in turn. A shallower outer density profile implies a lower mass.
#
# **This choice moves the outer mass by more than our quoted uncertainty**, which supposes that the chosen
# density is right to within its stated error. The velocities help to choose. The lines under the figure give
# the largest disagreement between the velocities and each density profile. The velocities reject two
# profiles: the inner slope of Deason et al. (2011) and the outer slope of Thomas et al. (2018). The first
# raises the slope of the whole rotation curve, and the effect continues beyond 40 kpc, where that density
# profile ends.

# %%
varied = {
    label: nimble_lib.combine(alone | {name: fits[label, name] for name in changes}, rotation_curve=curve)
    for label, changes in VARIATIONS.items()
}
by_density = {star_density: joint} | {label: varied[label] for label in OTHER_DENSITIES}
implied = alone["DESI stars"].diagnostics["density"]

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4))
for number, (label, result) in enumerate(by_density.items()):
    if label in DENSITIES:
        edges, slopes = DENSITIES[label]
        left.stairs(slopes, edges, baseline=None, color=f"C{number}", linewidth=1.6)
    right.plot(radius, mass(result, radius)[0], color=f"C{number}", label=label)
slopes = (implied["velocity_slope"], implied["velocity_slope_error"])
left.errorbar(implied["radius"], *slopes, fmt="ko", ms=4, lw=0.8, label="from DESI's velocities alone")
left.set(ylabel=r"$d\ln\rho\,/\,d\ln r$", title="The density of BHB stars")
right.set(ylabel=r"$M(<r)$ [$10^{11}\,M_\odot$]", title="The joint fit with each density", ylim=(0, None))
for axes, corner in ((left, "upper right"), (right, "upper left")):
    log_radius_axis(axes, (4.8, 125))
    axes.legend(loc=corner)
work.figure(figure, "milky_way_densities", origin=ORIGIN)

density_lines = []
for label in by_density:
    worst = fits.get((label, "DESI stars"), alone["DESI stars"]).diagnostics["density"]["worst"]
    density_lines.append(
        f"{label}: from {worst['inner']:.0f} to {worst['outer']:.0f} kpc, DESI's velocities would change the "
        f"slope by {worst['change']:+.1f} ± {worst['error']:.1f}."
    )
print(*density_lines, sep="\n")

# %% [markdown]
# ### What the other choices cost
#
# Each curve repeats the joint fit with one thing changed, or one input left out. A fit to half of the stars
# also differs from the full fit by chance, by about the statistical error.

# %%
star_cuts = [label for label in VARIATIONS if label not in OTHER_DENSITIES and "satellites" not in label]
slopes_fixed = [label for label in VARIATIONS if "satellites" in label]
inputs = {
    "only the stars and the disc": nimble_lib.combine(
        {name: alone[name] for name in STARS}, rotation_curve=curve
    ),
    "no rotation curve": nimble_lib.combine(alone),
    "the disc's straight line": nimble_lib.combine(alone, rotation_curve="eilers2019"),
}
lmc_choices = {"the LMC ignored": no_lmc, f"an LMC of {HEAVY_LMC / 1e11:g}e11 Msun": heavy_lmc}
choices = {
    "The stars": {label: varied[label] for label in star_cuts},
    "The LMC, and the satellites' density": lmc_choices | {label: varied[label] for label in slopes_fixed},
    "The inputs": inputs,
}

figure, panels = plt.subplots(1, 3, figsize=(13, 4.2), sharey=True)
edge = 100 * np.hypot(statistical, systematic) / middle
for axes, (title, results) in zip(panels, choices.items(), strict=True):
    for label, result in results.items():
        axes.plot(radius, 100 * (mass(result, radius)[0] / middle - 1), label=label)
    axes.fill_between(radius, -edge, edge, color="0.5", alpha=0.2, lw=0, label="total uncertainty")
    log_radius_axis(axes, (4.8, 125))
    axes.set(title=title)
    axes.legend(loc="upper left")
panels[0].set(ylabel="change in $M(<r)$ [%]")
work.figure(figure, "milky_way_choices", origin=ORIGIN)

# %% [markdown]
# ### The numbers to quote
#
# The last lines compare our mass inside 100 kpc with each published one. Three of those allow a close
# comparison. Vasiliev et al. (2021) fitted the Sagittarius stream together with an LMC of
# $(1.3 \pm 0.3) \times 10^{11}\,M_\odot$. Correa Magnus & Vasiliev (2022) integrated the orbits of the
# clusters and the satellites backwards, and found that ignoring the LMC raises their mass by 15%. Medina et
# al. (2025) used DESI's BHB stars beyond 50 kpc.

# %%
from nimble_lib.paper import markdown_table

RADII = np.array([10.0, 20, 50, 100])


def cells(result):
    texts = ["{:.2f} ± {:.2f} ± {:.2f}".format(*column) for column in mass(result, RADII).T]
    inner, outer = result.profile.constrained
    return np.where((inner <= RADII) & (outer >= RADII), texts, "–")


rows = {"**four samples and the disc**": joint} | lmc_choices
rows |= {f"the stars' density from {label}": varied[label] for label in OTHER_DENSITIES}
rows |= {label: varied[label] for label in (*star_cuts, *slopes_fixed)} | inputs
rows |= {f"{name} alone": alone[name] for name in TABLES}
header = ["M(<r) [1e11 Msun] ± statistical ± systematic", *(f"{at:g} kpc" for at in RADII)]
print(table := markdown_table(header, [[label, *cells(result)] for label, result in rows.items()]))

# %%
comparisons = []
for paper in published_masses():
    for number, at in enumerate(paper["r"]):
        ours, *errors = mass(joint, at)
        theirs = paper["mass"][number] / 1e11
        line = f"M(<{at:g} kpc) is {ours:.2f} here, and {theirs:.2f} in {paper['source']}"
        if "below" in paper:
            error = paper["below" if ours < theirs else "above"][number] / 1e11
            line += f" ({(ours - theirs) / np.linalg.norm([error, *errors]):+.1f} sigma)"
        comparisons.append((at, f"{line}."))
comparisons = [line for _, line in sorted(comparisons)]
print(*(line for line in comparisons if "<100" in line), sep="\n")

sections = {
    "The LMC": lmc_lines,
    "The stars' density": density_lines,
    "Published masses, in 1e11 Msun": comparisons,
    "What else the joint fit finds": [
        line.strip() for line in repr(joint).splitlines()[1:] if "M(<" not in line
    ],
    "Do the inputs agree?": verdict,
}
text = f"# The Milky Way\n\nMade by notebook 08. Data: {ORIGIN}.\n\n## Masses\n\n{table}\n"
for title, lines in sections.items():
    text += f"\n## {title}\n\n" + "".join(f"- {line}\n" for line in lines)
work.report("milky_way.md", text)

# %% [markdown]
# ### A check
#
# There is no truth to compare with, but there are independent measurements.
#
# - The two tables' own distance scales must have the ratio that their shared stars show, within 3σ.
# - The two tables alone must agree from 10 to 50 kpc, within 3σ of their statistical errors.
# - The joint mass must lie within 15% of the model of Cautun et al. (2020) at 20 kpc, and within 30% at
#   50 kpc. That is about the spread of the published masses. The satellites alone must fail those limits,
#   or the test could not tell a wrong mass from a right one.

# %%
by_pairs = np.median(sdss.distance / desi.distance)
print(f"Ratio of the scales: {by_motions:.3f} by the motions, {by_pairs:.3f} by the pairs")
assert abs(by_motions - by_pairs) < 3 * spread

by_desi = mass(alone["DESI stars"], RADII[:3])
by_sdss = mass(alone["SDSS stars"], RADII[:3])
assert np.all(np.abs(by_desi[0] - by_sdss[0]) < 3 * np.hypot(by_desi[1], by_sdss[1]))

for at, limit in ((20, 0.15), (50, 0.3)):
    expected = np.interp(at, model["r"], model["mass"]) / 1e11
    assert (
        abs(mass(joint, at)[0] / expected - 1) < limit < abs(mass(alone["satellites"], at)[0] / expected - 1)
    )

# %% [markdown]
# ## Things to try
#
# - Set `star_density = "Thomas et al. 2018"`. The outer mass falls, and the fit warns that the velocities
#   disagree with that density.
# - Set `rotation_curve` to the file of a newer curve. How far does the mass move at 20 kpc, and at 50?
# - Set `slope_error = 0.15`, as if the densities of the clusters and the satellites were known. They gain
#   weight, and the tension grows.
