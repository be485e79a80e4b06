# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 15 Validation
#
# A real stellar halo is triaxial, lumpy and disturbed, and every method here assumes that it is not. How
# wrong are the masses then, and what must be added to their bands for the quoted error to cover?
#
# **Reads** the folder `simulations`, if one is given. **Writes** `evidence/validation_<batch>.ecsv` and
# `.json`, the table `evidence/systematics.json`, the figures `validation` and `validation_simulations`, and
# `validation.md`. **Takes** over a minute for each batch at full size, and seconds when quick. The evidence
# itself, from `python run_all.py --calibrate`, is in [figures/validation.md](../figures/validation.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # two galaxies with small samples; False is five to a batch, at full size
simulations = ""  # a folder of cases to score as well, as docs/validation.md describes; empty means none
batch = 0  # which batch Part 1 fits: even ones calibrate the systematic error, and odd ones test it
batches = 1  # how many Part 2 reads

# %%
import json

import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)
radius = np.array([5.0, 7, 10, 15, 20, 30, 50, 70, 100])  # where the galaxies of the ensemble are scored
particle_count, star_count = (3_000, 1_500) if quick else (10_000, 5_000)

# %% [markdown] tags=["compute"]
# ## Part 1: one batch of galaxies
#
# Each galaxy has a tilted, triaxial dark halo, an infalling LMC, and ten dwarfs in every state of ruin, in
# amounts that `lumpy_galaxy` takes from the literature. Its seed is its name. The *calibration* galaxies set
# the systematic error. The *fresh* ones set nothing, and are only scored.

# %%
from nimble_lib.mocks import lumpy_galaxy, stream_galaxy
from nimble_lib.paper import read_cases

cases = read_cases(simulations)[batch::batches] if simulations else []  # a malformed folder fails at once
group = "quick" if quick else "fresh" if batch % 2 else "calibration"
galaxy_count = 2 if quick else 5
stream_count = 5 if group == "fresh" else int(batch == 0)  # they calibrate nothing

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.plots import label_origin, use_style

use_style()
rng = work.rng("the galaxy in the picture")
particles, origin = lumpy_galaxy(rng).labelled_particles(20_000, rng)
figure, (place, phase) = plt.subplots(1, 2, figsize=(10.5, 4.4))
for name, colour in {"smooth": "0.6", "stream": "C0", "shell": "C1", "satellite": "C3"}.items():
    smooth = np.isin(origin, ["old halo", "debris"])
    part = particles.select(smooth if name == "smooth" else np.char.startswith(origin, name))
    dots = {"s": 1.5, "color": colour, "linewidths": 0, "rasterized": True}
    place.scatter(part.position[:, 0], part.position[:, 2], **dots)
    phase.scatter(part.radius, part.spherical_velocity()[0], label=name, **dots)
place.set(xlim=(-120, 120), ylim=(-100, 100), xlabel="$x$ [kpc]", ylabel="$z$ [kpc]", aspect="equal")
phase.set(xlim=(0, 130), xlabel="$r$ [kpc]", ylabel="$v_r$ [km/s]")
phase.legend(markerscale=5)
label_origin(figure, "one mock galaxy of the ensemble")
plt.show()

# %% [markdown]
# Every method that applies is run on a sample, with its defaults, so `direct` and `df` remove the clumps
# that they find. The baseline is the Jeans equation in eight bins, on all the stars. A fit that is refused
# is counted, and has no score.

# %%
from nimble_lib import InputError, fit
from nimble_lib.core import Particles
from nimble_lib.paper import WeightedStars, binned_jeans, score

METHODS = ("binned Jeans", "paper", "direct", "df")


def baseline(stars, survey, limits):
    if isinstance(stars, Particles):
        weighted = WeightedStars.of_particles(stars)
    else:
        weighted = WeightedStars.of_catalogue(stars, survey)
    with np.errstate(invalid="ignore"):  # a bin's variance can be negative, once the errors are taken out
        return binned_jeans(weighted, limits, work.rng("bootstrap"))


def profiles(stars, survey=None, methods=METHODS, limits=(10.0, 70.0), **density):
    """The method, the kind of input and the mass profile, or None if it is refused, of each fit."""
    kind = "particles" if isinstance(stars, Particles) else "density" if survey is None else "survey"
    options = {"survey": survey} | (density if kind == "density" else {})
    for method in methods:
        if (method, kind) == ("binned Jeans", "density"):
            continue  # it counts stars, so it needs the selection
        try:
            if method == "binned Jeans":
                profile = baseline(stars, survey, limits)
            else:
                profile = fit(
                    stars, method=method, **({"survey": survey} if method == "df" else options)
                ).profile
        except InputError:
            profile = None
        yield method, "sky" if method == "df" and kind != "particles" else kind, profile


def scored(profile, truth, radius, extrapolate=False):
    """The errors of the median and of the band's ends, as fractions, and how the draws' radii correlate."""
    row = {name: np.full(len(radius), np.nan) for name in ("error", "low", "high")}
    correlation = np.full((len(radius), len(radius)), np.nan)
    if profile is not None:
        inside = extrapolate | ((radius >= profile.constrained[0]) & (radius <= profile.constrained[1]))
        full = score(profile, lambda _: truth, radius)
        row = {name: np.where(inside, full[name], np.nan) for name in row}
        correlation = np.atleast_2d(np.corrcoef(profile.mass_at(radius).T)).round(3)
    return row | {"radius": radius, "correlation": correlation, "refused": profile is None}


# %% [markdown]
# A galaxy gives three samples: error-free particles over the whole sky; a survey whose selection the fit is
# told, of a tracer that favours the old halo or the merger's debris; and a survey whose selection is hidden.
# For the last, the Jeans methods get the galaxy's true density, with no error on its slopes. What a borrowed
# density adds is a separate term, which `fit` takes from the spread of published ones.
#
# A second draw of the particles differs from the first only by chance. Only the radii that a fit
# calls constrained are scored.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

from nimble_lib.survey import Survey

rows = []
for number in range(batch // 2 * galaxy_count, (batch // 2 + 1) * galaxy_count):
    rng = work.rng(name := f"{group} galaxy {number}")
    galaxy = lumpy_galaxy(rng)
    known = Survey(
        abs_b_min=rng.uniform(20, 30),
        dec_min=rng.uniform(-60, -20),
        magnitude_min=rng.uniform(14, 16),
        magnitude_max=20.7,
        absolute_magnitude=0.58,
        scatter=rng.uniform(0.1, 0.24),
    )
    tracer = galaxy.favouring(("old halo", "debris")[number % 2])
    samples = {
        "particles": (galaxy.particles(particle_count, rng), None),
        "known": (tracer.observe(star_count, rng, known), known),
        "hidden": (galaxy.survey(star_count, rng), None),
        "second draw": (galaxy.particles(particle_count, rng), None, ["direct"]),
    }
    with TemporaryDirectory() as folder:
        density = galaxy.save_density(Path(folder) / "density.csv")
        for sample, arguments in samples.items():
            for method, kind, profile in profiles(*arguments, density=density, slope_error=0.0):
                labels = {"group": group, "galaxy": name, "sample": sample, "method": method, "kind": kind}
                rows.append(labels | scored(profile, galaxy.enclosed_mass(radius), radius))

# %% [markdown]
# A gentler case isolates the streams: a galaxy in equilibrium, except that 15% of the stars seen through its
# hidden selection are in them.

# %%
from nimble_lib.paper import Scores

for number in range(batch // 2 * stream_count, (batch // 2 + 1) * stream_count):
    rng = work.rng(name := f"{group} galaxy {number} with streams")
    galaxy = stream_galaxy(rng, share=0.15)
    for method, kind, profile in profiles(galaxy.survey(star_count, rng), methods=["df"]):
        labels = {"group": group, "galaxy": name, "sample": "streams", "method": method, "kind": kind}
        rows.append(labels | scored(profile, galaxy.enclosed_mass(radius), radius, extrapolate=True))
Scores(rows).save(work.product(f"evidence/validation_{batch}.ecsv"))

# %% [markdown]
# Outside simulations are scored at every radius of their `truth.csv`. Where a selection is unknown, the Jeans
# methods borrow the Milky Way's density of RR Lyrae (Medina et al. 2024), as a user would have to, and the
# error of borrowing it is kept beside the score. The first batch also makes the *probes*: four quick fits,
# stored with the table so that a later change to a method shows up.

# %%
from nimble_lib.core import replacing
from nimble_lib.results import density_spread
from nimble_lib.paper import probe_fits

outside, borrowed = [], "broken:-2.05,-4.47,18"
for case in cases:
    limits = (0.999 * case.radius[0], 1.001 * case.radius[-1])
    for method, kind, profile in profiles(case.stars, case.survey, limits=limits, density=borrowed):
        row = scored(profile, case.mass, case.radius, extrapolate=True) | {"borrowed": 0 * case.radius}
        if kind == "density" and profile is not None:
            row["borrowed"] = np.interp(case.radius, profile.radius, density_spread(profile))
        outside.append({"case": case.name, "stars": len(case.stars), "method": method, "kind": kind} | row)

record = {"cases": outside, "probes": probe_fits() if batch == 0 else {}}
with replacing(work.product(f"evidence/validation_{batch}.json")) as temporary:
    temporary.write_text(json.dumps(record, default=np.ndarray.tolist), encoding="utf-8")
print(f"batch {batch}: {len(rows)} fits of mock galaxies, and {len(outside)} of outside ones")

# %% [markdown] tags=["gather"]
# ## Part 2: the systematic error
#
# A fit with median $M$, whose band reaches $\sigma$ from it towards the truth, holds the truth if
#
# $$ (M - M_\mathrm{true})^2 \le \sigma^2 + (f M)^2. $$
#
# The systematic error $f(r)$ is the smooth curve for which 68% of the calibration galaxies' fits do so:
#
# $$ f^2 = f_0^2 + \exp 2(a + b s + c s^2), \qquad s = \ln (r / 20\,\mathrm{kpc}). $$
#
# Shape and disequilibrium bias every method, even where a wide band hides it, so $f$ has a floor $f_0$. For
# error-free particles it is 3%, and for a survey it is the particles' curve. For `paper` it is the curve of
# `direct`, which solves the same equation. M200 and `combine` also need to know how the error correlates
# between radii, and between two samples of one galaxy.

# %%
from nimble_lib.core import replacing
from nimble_lib.results import systematic_fraction, systematics_table
from nimble_lib.paper import Scores, mean_and_error, measure_systematics, needed_systematic, stale_entries

products = [work.data / f"evidence/validation_{each}.ecsv" for each in range(batches)]
scores, records = Scores.load(products), [json.loads(p.with_suffix(".json").read_text()) for p in products]

calibration = scores[(scores["group"] != "fresh") & (scores["sample"] != "streams")]
measured = measure_systematics(calibration[calibration["method"] != "binned Jeans"], work.rng("resamples"))
measured["probes"] = records[0]["probes"]
with replacing(work.product("evidence/systematics.json")) as temporary:
    entries = ",\n".join(f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in measured.items())
    temporary.write_text(f"{{\n{entries}\n}}\n", encoding="utf-8")
print(f"measured on {measured['galaxies']} galaxies")

# %% [markdown]
# The library's table must be the one that today's code gives. Any run compares the probes, and one with all
# the calibration galaxies compares every value. This comes first, so that the fresh galaxies stay unseen
# until the table is settled.

# %%
library = systematics_table()
complete = not quick and measured["galaxies"] >= library["galaxies"]
stale = stale_entries(library, measured if complete else {"probes": measured["probes"]})
assert not stale, (
    f"The library's systematic errors are stale: {'; '.join(stale)}. Run with --calibrate, copy "
    "data/evidence/systematics.json to nimble_lib/results/, and run again."
)
print("The library's systematic errors are up to date.")

# %% [markdown]
# ## Part 3: accuracy and coverage
#
# From here on the systematic error is the *library's*, which is what users get. It is tested on the fresh
# galaxies. A run of one batch has none, and scores the ones that it has.
#
# Each column is a kind of sample. The top row has the root mean square (RMS) error of the mass, the middle
# one the systematic error, and the bottom one the share of fits that hold the truth, with it and without.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import RADIUS_LABEL, use_style

group = "fresh" if "fresh" in scores["group"] else scores["group"][0]
tested = scores.where(group=group)
colours = {"binned Jeans": "0.5", "paper": "C1", "direct": "C0", "df": "C2"}
titles = {
    "particles": f"{particle_count:,} error-free particles",
    "known": f"{star_count:,} stars, known selection",
    "hidden": f"{star_count:,} stars, hidden selection",
}


def systematic_of(fits):
    method, kind, radius = fits["method"][0], fits["kind"][0], fits.array("radius")[0]
    return 0 * radius if method == "binned Jeans" else systematic_fraction(method, kind, radius)


def covers(fits, systematic):
    """(fits, radii): 1 where the band and this systematic error hold the truth, masked where unscored."""
    return (np.ma.masked_invalid(needed_systematic(fits)) <= systematic).astype(float)


def errors_of(fits):
    return np.ma.masked_invalid(fits.array("error"))


use_style()
figure, panels = plt.subplots(3, 3, figsize=(11.5, 8.6), sharex=True, sharey="row")
for (sample, title), (rms, added, coverage) in zip(titles.items(), panels.T, strict=True):
    for method, colour in colours.items():
        if not len(fits := tested.where(sample=sample, method=method)):
            continue
        few = errors_of(fits).count(axis=0) < len(fits) / 2  # radii that most fits do not reach
        curves = [(rms, np.sqrt((errors_of(fits) ** 2).mean(axis=0)), "-")]
        curves.append((coverage, covers(fits, 0).mean(axis=0), ":"))
        if method != "binned Jeans":
            curves.append((coverage, covers(fits, systematic_of(fits)).mean(axis=0), "-"))
            added.plot(radius, 100 * systematic_of(fits), color=colour)
        for axes, curve, style in curves:
            axes.plot(radius, 100 * np.ma.masked_where(few, curve), style, color=colour, label=method)
    rms.set(title=title, xscale="log", yscale="log")
    coverage.axhspan(60, 80, color="0.92", zorder=0)
    coverage.set(
        xlabel=RADIUS_LABEL, ylim=(0, 103), xticks=[5, 10, 20, 50, 100], xticklabels=[5, 10, 20, 50, 100]
    )
    coverage.set_xticks([], minor=True)
panels[0, 0].set_ylabel("RMS error [%]")
panels[0, 0].yaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
panels[0, 0].yaxis.set(major_formatter="{x:g}", minor_formatter=plt.NullFormatter())
panels[0, 0].legend()
panels[1, 0].set(ylabel="systematic error [%]", ylim=(0, None))
panels[2, 0].set_ylabel("coverage [%]")
keys = [plt.Line2D([], [], color="0.3", linestyle=style) for style in ("-", ":")]
panels[2, 1].legend(keys, ["band and systematic", "band alone"], loc="lower right")
origin = f"{len(set(tested.where(sample='hidden')['galaxy']))} {group} mock galaxies of the lumpy ensemble"
work.figure(figure, "validation", origin=origin)
plt.show()

# %% [markdown]
# Neighbouring radii of one fit err together, so the uncertainty of a coverage comes from the scatter between
# galaxies. A few wild fits can set an RMS error, so the median of its size stands beside it.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report


def share(covered):
    """The mean over galaxies of the share of radii covered, and its standard error."""
    each = covered.mean(axis=1).compressed()
    return mean_and_error(each[:, None]) if len(each) else (np.nan, np.nan)


def rms_between(fits, inner, outer):
    """The RMS error at each radius of a range, averaged."""
    at_each = np.sqrt((errors_of(fits) ** 2).mean(axis=0))[(radius >= inner) & (radius <= outer)]
    return float(at_each.mean()) if at_each.count() else np.nan


def per_cent(value, form=".0%"):
    return format(value, form) if np.isfinite(value) else "none"


rows, coverages = [], {}
for sample, title in titles.items():
    for method in colours:
        if not len(fits := tested.where(sample=sample, method=method)):
            continue
        errors, (both, spread) = errors_of(fits).compressed(), share(covers(fits, systematic_of(fits)))
        typical = (np.median(errors), np.median(np.abs(errors))) if len(errors) else (np.nan, np.nan)
        row = [title, method, sum(fits["refused"]), per_cent(typical[0], "+.0%"), per_cent(typical[1])]
        row += [per_cent(rms_between(fits, *limits)) for limits in ((10, 30), (50, 70))]
        row += [per_cent(share(covers(fits, 0))[0]), ""]
        if method != "binned Jeans":
            row[-1], coverages[method, sample] = f"{per_cent(both)} ± {per_cent(spread)}", (both, spread)
        rows.append(row)
header = ["sample", "method", "refused", "median error", "median size", "RMS, 10 to 30 kpc", "50 to 70 kpc"]
by_method = markdown_table([*header, "band covers", "with systematic"], rows)
Markdown(by_method)

# %% [markdown]
# ## Part 4: galaxies that the project did not make
#
# These test the systematic error, and never set it: they are too few. Each panel is a case, with the methods'
# errors against radius, and bars for the band and the systematic error together.

# %% tags=["nbval-ignore-output"]
credits = {
    "aquarius_": "Aquarius A2: the Gaia mocks, by Mateu et al. (cmateu/Gaia_mock_catalogues), of the "
    "stellar halos of Lowing et al. (2015), with bound satellites. The largest progenitors (files of 4 MiB "
    "or more), repeated positions and giants fainter than M_G = −1 are left out. The surveys keep "
    "latitudes beyond 20°, with added errors of 0.1 mag, 0.03 mas/yr and 5 km/s. The whole-sky sample is "
    "the giants within 103 kpc, without errors. The true mass is from the profile tables of Kambrian/oPDF.",
    "tng50_": "TNG50: the model globular clusters of Chen & Gnedin (ognedin/gc_model_mw), without errors. "
    "The true mass is the monopole of their potentials, and is good to about 3%.",
    "hidden_selection_": "Hidden selection: 5,000 stars on orbits in a disc galaxy, made independently of "
    "this project. One sample has 15% of its stars in streams.",
}
outside = [Scores([row]) for record in records for row in record["cases"]]
names = sorted({fits["case"][0] for fits in outside})
rows, case_errors, case_coverage = [], {}, {method: [] for method in colours}
if names:
    columns = min(len(names), 3)
    lines = -(-len(names) // columns)
    figure, panels = plt.subplots(
        lines, columns, figsize=(3.5 * columns + 1, 2.9 * lines + 0.6), squeeze=False
    )
    for axes in panels.flat[len(names) :]:
        axes.remove()
for index, name in enumerate(names):
    axes = panels.flat[index]
    for fits in (each for each in outside if each["case"][0] == name):
        method, error, r = fits["method"][0], fits.array("error")[0], fits.array("radius")[0]
        label = f"{method}, borrowed density" if fits["kind"][0] == "density" else method
        if not np.isfinite(error).any():
            rows.append([name, fits["stars"][0], label, "refused" if fits["refused"][0] else "none", "", ""])
            continue
        systematic = np.hypot(systematic_of(fits), fits.array("borrowed")[0])
        case_errors[name, method] = np.sqrt(np.nanmean(error**2))
        case_coverage[method] += covers(fits, systematic).compressed().tolist()
        counts = [f"{covers(fits, x).sum():.0f} of {np.isfinite(error).sum()}" for x in (0, systematic)]
        unreached = f", with no mass at {np.isnan(error).sum()} of the radii" * bool(np.isnan(error).any())
        rows.append([name, fits["stars"][0], label, f"{case_errors[name, method]:.0%}{unreached}", *counts])
        sides = np.hypot(
            [error - fits.array("low")[0], fits.array("high")[0] - error], systematic * (1 + error)
        )
        shift, bars = 1.03 ** (list(colours).index(method) - 2.5), method in ("direct", "df")
        axes.errorbar(
            r * shift**bars,
            100 * error,
            100 * sides if bars else None,
            color=colours[method],
            linewidth=1.6 if bars else 0.9,
            elinewidth=0.8,
        )
    axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    axes.set(title=name.replace("$", r"\$"), xscale="log", xlabel=RADIUS_LABEL, ylabel="error in mass [%]")
    axes.set_yscale("symlog", linthresh=50, linscale=2)
    axes.yaxis.set(major_locator=plt.FixedLocator([-1000, -300, -100, -50, -25, 0, 25, 50, 100, 300, 1000]))
    axes.xaxis.set(major_locator=plt.LogLocator(subs=(1, 2, 5)), minor_formatter=plt.NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")

by_case = "No outside galaxies were scored. Give a folder of them as `simulations`."
if names:
    keys = [plt.Line2D([], [], color=colour) for colour in colours.values()]
    figure.legend(keys, list(colours), loc="outside upper center", ncols=4)
    sources = {
        "aquarius_": "Aquarius A2 (Lowing et al. 2015; Mateu et al.), less its largest progenitors",
        "tng50_": "TNG50's model clusters (Chen & Gnedin)",
        "hidden_selection_": "independent mocks",
    }
    given = [
        next((text for start, text in sources.items() if name.startswith(start)), "cases given")
        for name in names
    ]
    work.figure(figure, "validation_simulations", origin="; ".join(dict.fromkeys(given)))
    plt.show()
    by_case = "\n\n".join(
        [
            markdown_table(["case", "stars", "method", "RMS error", "band covers", "with systematic"], rows),
            *(text for start, text in credits.items() if any(name.startswith(start) for name in names)),
        ]
    )
Markdown(by_case)

# %% [markdown]
# ## The goals
#
# They are set for 30 fresh galaxies at full size, so a smaller run is bound to miss some.

# %% tags=["nbval-ignore-output"]
goals = []
for method in ("paper", "direct", "df"):
    each = [tested.where(sample=sample, method=method) for sample in titles]
    both, spread = share(np.ma.hstack([covers(fits, systematic_of(fits)) for fits in each]))
    text = f"{per_cent(both)} ± {per_cent(spread)}"
    goals.append((f"{method}: the band and the systematic error cover 60 to 80%", text, 0.6 <= both <= 0.8))
for method in ("paper", "direct", "df"):
    if each := case_coverage[method]:
        text, met = f"{np.mean(each):.0%} of {len(each)} radii", 0.6 <= np.mean(each) <= 0.8
        goals.append((f"{method}: the same on the outside galaxies", text, met))
streams = tested.where(sample="streams")
error, refused = rms_between(streams, 10, 30), sum(streams["refused"])
text = f"{per_cent(error, '.1%')}; {len(streams) - refused} fitted and {refused} refused"
goals.append(("df, with 15% of the stars in streams: at most 10% RMS from 10 to 30 kpc", text, error <= 0.1))
surveys, whole_sky = ["aquarius_a2_giants", "aquarius_a2_rr_lyrae"], ["aquarius_a2_whole_sky"]
for wanted, method, most in ((surveys, "df", 0.2), (surveys, "direct", 0.25), (whole_sky, "direct", 0.12)):
    if set(wanted) <= set(names):
        error = np.mean([case_errors.get((name, method), np.nan) for name in wanted])
        goal = f"{method}, on {' and '.join(wanted)}: at most {most:.0%} RMS"
        goals.append((goal, per_cent(error, ".1%"), error <= most))
rows = [(goal, text, "met" if met else "**missed**") for goal, text, met in goals]
by_goal = markdown_table(["goal", "measured", "verdict"], rows)
Markdown(by_goal)

# %%
rows = [
    [method, kind, *(f"{value:.0%}" for value in fraction)]
    for method, kinds in library["fraction"].items()
    for kind, fraction in kinds.items()
]
pairs = {
    "same selection": "two draws of the same particles",
    "same method": "two surveys, with one method",
    "different methods": "two surveys, with two methods",
}
known = {"correlation_length": library["correlation_length"]} | library["shared"]
quoted = {name: f"{value:.2f} ± {library['uncertainty'][name]:.2f}" for name, value in known.items()}
shared = markdown_table(["samples of one galaxy", "correlation"], [(pairs[n], quoted[n]) for n in pairs])
unseen = "They played no part in setting the systematic error."
if group != "fresh":
    unseen = "**No fresh galaxies were scored: that takes `--calibrate`.**"
report = f"""{origin}. {unseen} \
Errors are those of the median M(<r), at the radii from 5 to 100 kpc that each fit calls constrained. With a \
hidden selection, `paper` and `direct` are given the true density.

## Goals

{by_goal}

## The ensemble

![RMS error, systematic error and coverage against radius](validation.png)

{by_method}

## The library's systematic error

1σ, as a share of the mass, from {library["galaxies"]} calibration galaxies. With a given density, `fit` \
adds the spread among published ones.

{markdown_table(["method", "input", *(f"{r:g} kpc" for r in library["radius"])], rows)}

Its correlation length is {quoted["correlation_length"]} in ln r. Samples of one galaxy share part of it:

{shared}

## Outside galaxies

{"![Errors on each outside galaxy](validation_simulations.png)" * bool(names)}

{by_case}"""
write_report(work.figures / "validation.md", "Validation on lumpy halos", report, "15", quick)

# %% [markdown]
# ## The check
#
# A missed goal is printed, and does not stop the run. A broken method does: each must answer for most
# samples, and `direct` and `df` must weigh the particles to 20% at half the radii. With the fresh galaxies,
# no coverage may lie more than three standard errors from the range of 60 to 80%.

# %% tags=["nbval-ignore-output"]
for goal, text, met in goals:
    if not met:
        print(f"Missed. {goal}. Measured: {text}.")
for method in colours:
    assert np.mean(tested.where(method=method)["refused"]) < 0.5, f"{method} refuses most samples."
for method in ("direct", "df"):
    size = np.ma.median(np.abs(errors_of(tested.where(sample="particles", method=method))))
    assert size < 0.2, f"{method} typically errs by {size:.0%} on error-free particles."
if group == "fresh" and complete:
    for (method, sample), (both, spread) in coverages.items():
        assert 0.6 - 3 * spread < both < 0.8 + 3 * spread, (
            f"{method} covers {both:.0%} of the {sample} samples."
        )

# %% [markdown]
# The band says how well these stars fix the mass, and the systematic error how far a galaxy like ours can
# mislead all of them at once. More stars shrink only the first. The second is as good as the ensemble, whose
# dark halos are rigid and whose dwarfs have no gravity, so the outside galaxies are the test that matters.
