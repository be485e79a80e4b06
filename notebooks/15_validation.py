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
# A real stellar halo is triaxial, full of substructure and disturbed, and every method here assumes that it
# is not. How wrong are the masses then, and what systematic error makes the total uncertainty hold?
#
# One galaxy cannot answer this, because its faults mislead all of its stars at once. So we fit many galaxies
# of known mass, and ask how much must be added to the statistical error for 68% of the fits to hold the
# truth. We then test that answer twice: on galaxies of ours that had no part in it, and on other people's.
#
# **Reads** the folder `simulations`, if one is given. **Writes** `evidence/validation_<batch>.ecsv` and
# `.json`, the table `evidence/systematics.json`, the figures `validation` and `validation_simulations`, and
# `validation.md`. **Takes** about three minutes for each batch at full size, and seconds when quick. The
# results of `python run_all.py --calibrate` are in [figures/validation.md](../figures/validation.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # one galaxy with small samples; False is five to a batch, at full size
simulations = ""  # a folder of cases to score as well, as docs/validation.md describes; empty means none
batch = 0  # which batch Part 1 fits: even ones calibrate the systematic error, and odd ones test it
batches = 1  # how many Part 2 reads
suns = 4  # the positions of the Sun from which an outside galaxy's particles are seen

# %%
import json

import numpy as np

from nimble_lib.paper import Scores
from nimble_lib.pipeline import Workspace
from nimble_lib.results import systematics_table

work = Workspace(out_dir, quick)
radius = np.array([5.0, 7, 10, 15, 20, 30, 50, 70, 100])  # kpc: where our own galaxies are scored
SLOPE_RADII = np.array([15.0, 30.0])  # kpc: the slope of v_c is measured between these
particle_count = 3_000 if quick else 10_000
star_count = 1_500 if quick else 5_000
COLOURS = {"binned Jeans": "0.5", "paper": "C1", "direct": "C0", "df": "C2", "df with the density": "C3"}
library = systematics_table()  # the systematic errors that `fit` quotes today


def floor_name(kind):
    return "particle_floor" if kind == "particles" else "floor"


def table_error(method, kind, at, floor=None):
    """The library's fractional error, with its own floor or another. Binned and joint fits have none."""
    fraction = library["fraction"].get(method, {}).get(kind, np.zeros(len(radius)))
    if floor is None:
        floor = library[floor_name(kind)].get(method, 0)
    return np.maximum(np.interp(np.log(at), np.log(radius), fraction), floor)


# %% [markdown] tags=["compute"]
# ## Part 1: galaxies that break the assumptions
#
# Each galaxy has a tilted, triaxial dark halo, an infalling LMC, and ten dwarfs at every stage of disruption,
# in amounts that `lumpy_galaxy` takes from the literature. Its rotation curve may rise or fall, and its halo
# may spin. The *calibration* galaxies set the systematic error. The *held-out* ones have other seeds, and are
# only scored.
#
# In the picture, the streams and shells hardly stand out in position, but they are sharp in velocity. That is
# how the search for substructure finds them. What it misses is part of the error that we are measuring.

# %%
from nimble_lib.mocks import lumpy_galaxy, miscalibrate, stream_galaxy
from nimble_lib.paper import read_cases

calibrating = batch % 2 == 0
group = "quick" if quick else "calibration" if calibrating else "held-out"
numbers = [0] if quick else range(batch // 2 * 5, batch // 2 * 5 + 5)
cases = []
if simulations and calibrating:  # a malformed folder fails at once
    cases = read_cases(simulations)[batch // 2 :: (batches + 1) // 2]

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.plots import use_style

use_style()
rng = work.rng("the galaxy in the picture")
particles, origin = lumpy_galaxy(rng).labelled_particles(20_000, rng)
figure, (position, phase) = plt.subplots(1, 2, figsize=(10.5, 4.4))
for name, colour in {"smooth": "0.6", "stream": "C0", "shell": "C1", "satellite": "C3"}.items():
    smooth = np.isin(origin, ["old halo", "debris"])
    part = particles.select(smooth if name == "smooth" else np.char.startswith(origin, name))
    dots = {"s": 1.5, "color": colour, "linewidths": 0, "rasterized": True}
    position.scatter(part.position[:, 0], part.position[:, 2], **dots)
    phase.scatter(part.radius, part.spherical_velocity()[0], label=name, **dots)
position.set(xlim=(-120, 120), ylim=(-100, 100), xlabel="$x$ [kpc]", ylabel="$z$ [kpc]", aspect="equal")
phase.set(xlim=(0, 130), xlabel="$r$ [kpc]", ylabel="$v_r$ [km/s]")
phase.legend(markerscale=5, title="one mock galaxy")
plt.show()

# %% [markdown]
# ### Fitting a sample
#
# Every method runs with its defaults, since those are what a user gets. So `direct` and `df` remove the
# substructure that they find, and correct a survey for the LMC. The baseline is the Jeans equation in eight
# bins, on all the stars. A fit that is refused is counted, and has no score.

# %%
from nimble_lib import InputError, combine, fit
from nimble_lib.paper import WeightedStars, binned_jeans, score
from nimble_lib.results import density_spread


def fit_by(name, stars, survey=None, limits=(10.0, 70.0), **density):
    """The kind of input, the mass profile and the result. The last two are None if the method refuses."""
    method = "df" if name.startswith("df") else name
    if hasattr(stars, "position"):
        kind = "particles"
    elif name == "df":
        kind = "sky"
    else:
        kind = "survey" if survey else "density"
    try:
        if method == "binned Jeans":
            weighted = (
                WeightedStars.of_catalogue(stars, survey) if survey else WeightedStars.of_particles(stars)
            )
            with np.errstate(invalid="ignore"):  # less its errors, a bin's variance can be negative
                return method, kind, binned_jeans(weighted, limits, work.rng("bootstrap")), None
        options = density if kind == "density" else {}
        result = fit(stars, method=method, survey=survey, cross_check=False, **options)
    except InputError:
        return method, kind, None, None
    return method, kind, result.profile, result


# %% [markdown]
# A score is the error of the median mass and of the ends of its 68% credible interval. It also keeps the
# `other` part of the systematic error, which does not come from the table that we are about to measure. For
# the Jeans methods, that part is due to the distance scale, the Sun and a borrowed density.


# %%
def scored(method, kind, profile, truth, radius, extrapolate=False, true_density=False):
    row = {name: np.full(len(radius), np.nan) for name in ("error", "low", "high", "formal", "other")}
    correlation = np.full((len(radius), len(radius)), np.nan)
    if profile is not None:
        full = score(profile, lambda _: truth, radius)
        squared = np.nan_to_num(profile.systematic_at(radius) / (truth * (1 + full["error"]))) ** 2
        squared -= table_error(method, kind, radius) ** 2
        if true_density and kind == "density" and method != "df":
            squared -= np.interp(radius, profile.radius, density_spread(profile)) ** 2
        full["other"] = np.sqrt(np.maximum(squared, 0))
        constrained = (radius >= profile.constrained[0]) & (radius <= profile.constrained[1])
        row = {name: np.where(extrapolate | constrained, full[name], np.nan) for name in row}
        correlation = np.atleast_2d(np.corrcoef(profile.mass_at(radius).T)).round(3)
    labels = {"method": method, "kind": kind, "refused": profile is None}
    return labels | row | {"radius": radius, "correlation": correlation}


# %% [markdown]
# ### Three samples of each galaxy
#
# The first sample is error-free particles over the whole sky. They stand for a simulation, which `fit` does
# not correct for an LMC, so they are drawn without one. The second is a survey whose selection the fit is
# told, of a tracer that favours the old halo or the merger's debris. The third is a survey whose selection is
# hidden, and there the methods that need a density get the true one. Both surveys have a real catalogue's
# faults of calibration.
#
# A second draw of the particles differs from the first only by chance. It is a control on how much of their
# error two samples share.

# %%
from dataclasses import replace

from nimble_lib.survey import DESI

WITH_SELECTION = ["binned Jeans", "paper", "direct", "df"]
WITH_DENSITY = ["paper", "direct", "df", "df with the density"]


def samples_of(galaxy, favoured, rng):
    """For each sample: its stars, its selection if that is known, and the methods that fit it."""
    edges = {"abs_b_min": rng.uniform(20, 30), "dec_min": rng.uniform(-60, -20)}
    known = replace(DESI, **edges, magnitude_min=rng.uniform(14, 16), scatter=rng.uniform(0.1, 0.24))
    stars, truth = miscalibrate(galaxy.favouring(favoured).observe(star_count, rng, known), rng)
    believed = known.absolute_magnitude + 5 * np.log10(truth["distance_scale"])
    without_lmc = replace(galaxy, infall=None)
    return {
        "particles": (without_lmc.particles(particle_count, rng), None, WITH_SELECTION),
        "known": (stars, replace(known, absolute_magnitude=believed), WITH_SELECTION),
        "hidden": (galaxy.faulty_survey(star_count, rng)[0], None, WITH_DENSITY),
        "second draw": (without_lmc.particles(particle_count, rng), None, ["direct"]),
    }


# %% [markdown]
# The two surveys' `df` fits are also joined into one, whose systematic error follows from theirs. Only the
# radii that a fit calls constrained are scored.

# %%
rows = []
for number in numbers:
    name = f"{group} galaxy {number} with substructure"
    rng = work.rng(name)
    galaxy = lumpy_galaxy(rng, wide=True)
    truth = galaxy.enclosed_mass(radius)
    density = np.exp([galaxy.density.log_radius, galaxy.density.log_value])
    given = {"density": {"r": density[0], "density": density[1]}, "slope_error": 0.0}
    to_join = []
    for sample, (stars, survey, fits) in samples_of(galaxy, ("old halo", "debris")[number % 2], rng).items():
        for fit_name in fits:
            method, kind, profile, result = fit_by(fit_name, stars, survey, **given)
            labels = {"group": group, "galaxy": name, "sample": sample, "fit": fit_name}
            rows.append(labels | scored(method, kind, profile, truth, radius, true_density=True))
            if kind == "sky" and result is not None:
                to_join.append(result)
    joint = combine(to_join).profile if len(to_join) == 2 else None
    labels = {"group": group, "galaxy": name, "sample": "both", "fit": "joint"}
    rows.append(labels | scored("joint", "sky", joint, truth, radius))

# %% [markdown]
# A gentler case isolates the streams. Its galaxy is axisymmetric and in equilibrium, except that 15% of the
# stars seen through its hidden selection are in streams. It calibrates nothing.

# %%
for number in [] if group == "calibration" else numbers:
    name = f"{group} galaxy {number} with streams alone"
    rng = work.rng(name)
    galaxy = stream_galaxy(rng, share=0.15)
    method, kind, profile, _ = fit_by("df", galaxy.survey(star_count, rng))
    labels = {"group": group, "galaxy": name, "sample": "streams", "fit": "df"}
    rows.append(labels | scored(method, kind, profile, galaxy.enclosed_mass(radius), radius))
Scores(rows).save(work.product(f"evidence/validation_{batch}.ecsv"))

# %% [markdown]
# ### Galaxies that the project did not make
#
# Our own mocks share our own blind spots, so other people's simulations have the last word. Each sample is
# scored as it is given, at every radius of its `truth.csv`. Where neither its selection nor its density is
# known, the Jeans methods borrow the density of the Milky Way's RR Lyrae (Medina et al. 2024), as a user
# would have to. Error-free particles are also surveyed from several positions of the Sun, and those fits are
# scored where they are constrained. We also keep the error in the slope of $v_c$ from 15 to 30 kpc.


# %%
def slope_score(profile, case):
    """The error of the median slope, and its statistical 1σ. Both are NaN if the truth stops short."""
    truth = np.interp(np.log(SLOPE_RADII), np.log(case.radius), np.log(case.mass), np.nan, np.nan)
    if profile is None or not np.all(profile.mass_at(SLOPE_RADII) > 0):
        return {"slope_error": np.nan, "slope_width": np.nan}
    errors = np.diff(np.log(profile.mass_at(SLOPE_RADII)) - truth) / (2 * np.diff(np.log(SLOPE_RADII)))
    return {"slope_error": np.median(errors), "slope_width": errors.std()}


outside = []
for case in cases:
    options = {"limits": (0.999 * case.radius[0], 1.001 * case.radius[-1])}
    options["density"] = case.density or "broken:-2.05,-4.47,18"
    views = [(case.stars, case.survey), *case.views(suns, star_count, work.rng(f"suns of {case.name}"))]
    for view, (stars, survey) in enumerate(views):
        sample = f"{case.name}, surveyed" if view > 0 else case.name
        fits = WITH_SELECTION
        if survey is None and not hasattr(stars, "position"):
            fits = WITH_DENSITY if case.density else WITH_DENSITY[:-1]
        for fit_name in fits:
            method, kind, profile, _ = fit_by(fit_name, stars, survey, **options)
            labels = {"galaxy": case.galaxy, "sample": sample, "view": view, "fit": fit_name}
            labels |= slope_score(profile, case)
            outside.append(labels | scored(method, kind, profile, case.mass, case.radius, view == 0))

# %% [markdown]
# ### An experiment on unmixed debris
#
# `direct` reads the mass from how the counts fall with radius, and `df` does not count stars. Debris that
# piles up at one radius should therefore mislead `direct` most. Among error-free particles the search removes
# the debris' whole orbits, but in a survey it can remove only the part that it sees.
#
# So we survey the same galaxy from the same Suns again, after cleaning its particles over the whole sky. No
# observer could do this. If the error of `direct` changes, it was due to the debris that a survey leaves in.

# %%
from nimble_lib.substructure import find_substructure

cleaned = []
for case in (each for each in cases if hasattr(each.stars, "position")):
    debris = find_substructure(case.stars, DESI.sun, for_jeans=True) > 0
    if debris.mean() < 0.1:
        continue
    clean = replace(case, stars=case.stars.select(~debris))
    for stars, survey in clean.views(suns, star_count, work.rng(f"suns of {case.name}")):
        method, kind, profile, _ = fit_by("direct", stars, survey)
        labels = {"sample": f"{case.name}, surveyed", "debris": debris.mean()}
        cleaned.append(labels | scored(method, kind, profile, case.mass, case.radius))

# %% [markdown]
# The first batch also makes the *probes*. These are a few quick fits that are stored with the table, so that
# a later change to a method shows up.

# %%
from nimble_lib.paper import probe_fits

record = {"outside": outside, "cleaned": cleaned, "probes": probe_fits() if batch == 0 else {}}
work.write(f"evidence/validation_{batch}.json", json.dumps(record, default=np.ndarray.tolist))
print(f"batch {batch}: {len(rows)} fits of mock galaxies, and {len(outside)} of outside ones")

# %% [markdown] tags=["gather"]
# ## Part 2: the systematic error
#
# A fit with median $M$, whose credible interval reaches $\sigma$ towards the truth, holds the truth if
#
# $$ (M - M_\mathrm{true})^2 \le \sigma^2 + (f M)^2. $$
#
# The ensemble's systematic error $f(r)$ is the smooth curve for which 68% of the calibration fits do so:
#
# $$ f^2 = f_0^2 + \exp 2(a + b s + c s^2), \qquad s = \ln (r / 20\,\mathrm{kpc}). $$
#
# Shape and disequilibrium bias every method, even where a wide interval hides it, so $f_0$ is at least 3%.
#
# The outside galaxies then set a **floor** for each method: the least $f$ at which 68% of their fits hold the
# truth. They are few, so each counts once, however many samples and Suns it has. Particles have a floor of
# their own. Otherwise the surveys, whose wide intervals need no help, would hide the particles' misses.

# %%
products = [work.data / f"evidence/validation_{each}.ecsv" for each in range(batches)]
scores = Scores.load(products)
records = [json.loads(path.with_suffix(".json").read_text()) for path in products]
outside_fits = [row for record in records for row in record["outside"]]
BY_RADIUS = ("radius", "error", "low", "high", "formal", "other")


def by_radius(fits):
    """A row for each radius at which a fit was scored, or None if there is no such radius."""
    points = [
        {name: row[name][i] if name in BY_RADIUS else row[name] for name in row if name != "correlation"}
        for row in fits
        for i in np.flatnonzero(np.isfinite(row["error"]))
    ]
    return Scores(points) if points else None


outside = by_radius(outside_fits)
cleaned = by_radius([row for record in records for row in record["cleaned"]])

# %% [markdown]
# The library's table must be the one that today's code gives. Any run compares the probes, and one with all
# the calibration galaxies compares every value. This comes first, so that the held-out galaxies stay unseen
# until the table is settled. Without outside galaxies, the floors stay as they are.

# %%
from nimble_lib.paper import measure_systematics, stale_entries

ours = np.isin(scores["method"], ["paper", "direct", "df"]) & (scores["sample"] != "streams")
calibration = scores[ours & (scores["group"] != "held-out")]
measured = {name: library[name] for name in ("floor", "particle_floor")}
measured |= measure_systematics(calibration, work.rng("resamples"), outside)
floor_without = measured.pop("floor_without", {})
measured["probes"] = records[0]["probes"]
entries = ",\n".join(f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in measured.items())
work.write("evidence/systematics.json", f"{{\n{entries}\n}}")

complete = not quick and measured["galaxies"] >= library["galaxies"]
stale = stale_entries(library, measured if complete else {"probes": measured["probes"]})
assert not stale, f"The systematic errors are stale: {'; '.join(stale)}. See docs/validation.md."
print("The library's systematic errors are up to date.")

# %% [markdown]
# ## Part 3: coverage on the held-out galaxies
#
# From here on the systematic error is the *library's*. The ensemble's curve alone should cover 68% of the
# held-out fits. Users get the floor as well, so they are covered more often wherever other people's galaxies
# are harder than ours. A run of one batch has no held-out galaxies, and scores those that it has.
#
# Neighbouring radii of one fit err together, so the uncertainty of a coverage comes from the scatter between
# galaxies.

# %%
from nimble_lib.paper import mean_and_error

group = "held-out" if "held-out" in scores["group"] else scores["group"][0]
tested = scores.where(group=group)


def covers(fits, floor=0.0):
    """(fits, radii): 1 where the total uncertainty holds the truth, masked where there is no score."""
    systematic = np.array([table_error(row["method"], row["kind"], radius, floor) for row in fits])
    return (np.ma.masked_invalid(fits.needed_systematic()) <= systematic).astype(float)


def coverage(covered):
    each = covered.mean(axis=1).compressed()
    return mean_and_error(each[:, None]) if len(each) else (np.nan, np.nan)


def rms(fits):
    return np.sqrt((np.ma.masked_invalid(fits.array("error")) ** 2).mean(axis=0))


# %% [markdown]
# Each column is a kind of sample. The top row has the root mean square (RMS) error of the mass. The bottom
# row has the share of fits that hold the truth with the ensemble's systematic error, which should lie near
# the dashed line. Radii that most fits do not reach are left out.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style

titles = {
    "particles": f"{particle_count:,} error-free particles",
    "known": f"{star_count:,} stars, known selection",
    "hidden": f"{star_count:,} stars, hidden selection",
}
use_style()
figure, panels = plt.subplots(2, 3, figsize=(11.5, 6.4), sharex=True, sharey="row")
for (sample, title), (top, bottom) in zip(titles.items(), panels.T, strict=True):
    for name in tested.where(sample=sample).distinct("fit"):
        fits = tested.where(sample=sample, fit=name)
        few = covers(fits).count(axis=0) < len(fits) / 2
        for axes, curve in ((top, rms(fits)), (bottom, covers(fits).mean(axis=0))):
            axes.plot(radius, 100 * np.ma.masked_where(few, curve), color=COLOURS[name])
    top.set(title=title, yscale="log", yticks=[2, 5, 10, 20, 50], yticklabels=[2, 5, 10, 20, 50])
    top.yaxis.set_minor_formatter(plt.NullFormatter())
    bottom.axhline(68, color="0.3", linestyle="--", linewidth=0.8)
    log_radius_axis(bottom, (5, 100))
panels[0, 0].set_ylabel("RMS error [%]")
panels[1, 0].set(ylabel="coverage [%]", ylim=(0, 103))
keys = {name: plt.Line2D([], [], color=colour) for name, colour in COLOURS.items()}
figure.legend(keys.values(), keys, loc="outside upper center", ncols=len(keys))
origin = f"{len(tested.where(sample='both'))} {group} mock galaxies with substructure"
work.figure(figure, "validation", origin=origin)
plt.show()

# %% [markdown]
# The table says the same in numbers, and adds the joint fit of the two surveys and the galaxies with streams
# alone. A few outlying fits can set an RMS error, so the median size of the error stands beside it. The last
# rows pool all the samples of each method.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report


def summary_row(title, name, fits):
    errors = np.ma.masked_invalid(fits.array("error"))
    each = rms(fits).filled(np.nan)
    row = [title, name, sum(fits["refused"]), f"{np.ma.filled(np.ma.median(errors), np.nan):+.0%}"]
    for size in (np.ma.median(abs(errors)), each[2:6].mean(), each[6:8].mean()):
        row.append(f"{np.ma.filled(size, np.nan):.0%}")
    shares = ["{:.0%} ± {:.0%}".format(*coverage(covers(fits, floor))) for floor in (0, None)]
    return row + [share.removesuffix(" ± nan%") for share in shares]


rows = []
for sample, title in (titles | {"both": "both surveys", "streams": "15% in streams"}).items():
    for name in tested.where(sample=sample).distinct("fit"):
        rows.append(summary_row(title, name, tested.where(sample=sample, fit=name)))
pooled = tested[tested["sample"] != "second draw"]
rows += [summary_row("all samples", method, pooled.where(method=method)) for method in ("direct", "df")]
header = ["sample", "method", "refused", "median error", "median size", "RMS, 10 to 30 kpc", "50 to 70 kpc"]
by_method = markdown_table([*header, "total covers", "with the floor"], rows).replace("nan%", "none")
Markdown(by_method)

# %% [markdown]
# ## Part 4: leaving one outside galaxy out
#
# A floor that was fitted to these galaxies is bound to cover them. So each galaxy is scored with the floor
# that the *others* give. The Milky Way is in the same position, since it was not among them either.

# %%
if outside:
    systematic = []
    for row in outside:
        floor = floor_without[floor_name(row["kind"])].get(row["method"], {}).get(row["galaxy"], 0)
        systematic.append(table_error(row["method"], row["kind"], row["radius"], floor))
    statistical = outside.half_width() / np.abs(1 + outside.array("error"))
    outside["covered"] = outside.needed_systematic() <= systematic
    outside["total"] = np.hypot(statistical, np.hypot(systematic, outside.array("other")))

# %% [markdown]
# Each panel is a sample as it was given, with its total uncertainty as bars. Where particles were also
# surveyed from several Suns, the faint lines show those fits.

# %%
if outside:
    samples = sorted(outside.where(view=0).distinct("sample"))
    shown = ("direct", "df", "df with the density")
    lines = -(-len(samples) // 3)
    figure, panels = plt.subplots(lines, 3, figsize=(11.5, 2.7 * lines + 0.6), squeeze=False)
    for axes, sample in zip(panels.flat, samples, strict=False):
        for shift, name in enumerate(shown):
            surveyed = outside.where(sample=f"{sample}, surveyed", fit=name)
            for view in (surveyed.where(view=each) for each in surveyed.distinct("view")):
                axes.plot(view["radius"], 100 * view["error"], color=COLOURS[name], alpha=0.3, lw=0.7)
            given = outside.where(sample=sample, fit=name)
            bars = 100 * given["total"] * (1 + given["error"])
            axes.errorbar(given["radius"] * 1.03**shift, 100 * given["error"], bars, color=COLOURS[name])
        axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
        log_radius_axis(axes, (2.5, 140))
        axes.set(title=sample.replace("$", r"\$"), ylabel="error in mass [%]")
    for axes in panels.flat[len(samples) :]:
        axes.remove()
    figure.legend([keys[name] for name in shown], shown, loc="outside upper center", ncols=3)
    credit = "outside simulations, credited in docs/validation.md"
    work.figure(figure, "validation_simulations", origin=credit)
    plt.show()

# %% [markdown]
# The first table has each method, with every galaxy counted once. Its last column is for the radii from 20 to
# 30 kpc, where a survey of the Milky Way is at its best. The second table has each sample.


# %% tags=["nbval-ignore-output"]
def mean_of(fits, values):
    """The mean in which each galaxy counts once, and so does each of its samples within it."""
    return float(fits.balanced("galaxy", "sample") @ values) if len(fits) else np.nan


by_outside = "No outside galaxies were scored. Give a folder of them as `simulations`."
outside_coverage = {}
if outside:
    totals = []
    for method in ("direct", "df", "paper"):
        fits = outside.where(method=method)
        outside_coverage[method] = mean_of(fits, fits["covered"])
        parts = [fits, fits[fits["kind"] == "particles"], fits[fits["kind"] != "particles"]]
        row = [method, len(fits.distinct("galaxy"))]
        row += [f"{mean_of(part, part['covered']):.0%}" for part in parts]
        middle = fits[(fits["radius"] >= 20) & (fits["radius"] <= 30) & (fits["view"] == 0)]
        size = np.sqrt(mean_of(middle, middle["error"] ** 2))
        totals.append([*row, f"{np.ma.filled(np.ma.median(middle['total']), np.nan):.0%}; {size:.0%}"])
    rows = []
    for sample, name in sorted({(row["sample"], row["fit"]) for row in outside_fits}):
        tried = [row["refused"] for row in outside_fits if (row["sample"], row["fit"]) == (sample, name)]
        fits = outside.where(sample=sample, fit=name)
        size = np.sqrt(mean_of(fits, fits["error"] ** 2))
        share = mean_of(fits, fits["covered"])
        rows.append([sample, name, f"{sum(tried)} of {len(tried)}", f"{size:.0%}", f"{share:.0%}"])
    header = ["method", "galaxies", "covers", "on particles", "on the sky", "median uncertainty; RMS error"]
    by_case = markdown_table(["sample", "method", "refused", "RMS error", "covers"], rows)
    picture = "![Errors on each outside galaxy](validation_simulations.png)"
    by_outside = "\n\n".join([markdown_table(header, totals), picture, by_case]).replace("nan%", "")
Markdown(by_outside)

# %% [markdown]
# ### Does the floor belong to the slope too?
#
# The floor is set by the errors of masses. If it varied with radius as the ensemble's error does, it would
# also make every slope of $v_c$ less certain. The library takes it instead to move all radii together, and
# notebook 16 tests that on mocks. Here we try both choices on the outside galaxies, although they are too few
# to decide between them. Only `df` has a floor, so only its fits are used.


# %% tags=["nbval-ignore-output"]
def slope_systematic(kind, floor):
    """The 1σ error of the slope of v_c, from a systematic error that varies as the ensemble's does."""
    inner, outer = table_error("df", kind, SLOPE_RADII, floor)
    span = np.ptp(np.log(SLOPE_RADII))
    gap = span / library["correlation_length"]
    correlation = (1 + gap) * np.exp(-gap)
    return np.sqrt(inner**2 + outer**2 - 2 * correlation * inner * outer) / (2 * span)


by_slope = "No outside galaxy gave a slope."
sloped = [row for row in outside_fits if row["method"] == "df" and np.isfinite(row["slope_error"])]
if sloped:
    names = ("galaxy", "sample", "kind", "slope_error", "slope_width")
    fits = Scores([{name: row[name] for name in names} for row in sloped])
    added = {
        "nothing": 0.0,
        "the ensemble's error": [slope_systematic(kind, 0.0) for kind in fits["kind"]],
        "that and a floor that varies with radius": [slope_systematic(kind, None) for kind in fits["kind"]],
    }
    rows = []
    for name, systematic in added.items():
        covered = np.abs(fits["slope_error"]) < np.hypot(fits["slope_width"], systematic)
        share = mean_of(fits, covered)
        galaxies = len(fits.distinct("galaxy"))
        rows.append([name, galaxies, f"{share:.0%} ± {np.sqrt(share * (1 - share) / galaxies):.0%}"])
    by_slope = markdown_table(["added to the statistical error", "galaxies", "covers the slope"], rows)
Markdown(by_slope)

# %% [markdown]
# ### What unmixed debris does to `direct`
#
# This is the experiment of Part 1. Each entry is the mean error over the positions of the Sun. Where cleaning
# the galaxy first changes the error of `direct`, the debris was its cause. What remains after cleaning has
# other causes. One is that a flattened halo is seen through a footprint, which notebook 12 isolates.

# %% tags=["nbval-ignore-output"]
by_debris = "No outside galaxy had a tenth of its particles in substructure."
if cleaned:
    rows = []
    for sample in cleaned.distinct("sample"):
        fits = {
            "direct": outside.where(sample=sample, fit="direct"),
            "direct, cleaned first": cleaned.where(sample=sample),
            "df": outside.where(sample=sample, fit="df"),
        }
        label = f"{sample} ({cleaned.where(sample=sample)['debris'][0]:.0%} debris)"
        for name, part in fits.items():
            means = []
            for inner, outer in ((0, 25), (25, 45), (45, np.inf)):
                errors = part["error"][(part["radius"] >= inner) & (part["radius"] < outer)]
                means.append(f"{errors.mean():+.0%}" if len(errors) else "")
            rows.append([label, name, *means])
    by_debris = markdown_table(["sample", "method", "inside 25 kpc", "25 to 45 kpc", "beyond"], rows)
Markdown(by_debris)

# %% [markdown]
# `validation.md` keeps these tables, and the library's systematic error itself.

# %%
rows = [
    [method, kind, *(f"{value:.0%}" for value in table_error(method, kind, radius))]
    for method, kinds in library["fraction"].items()
    for kind in kinds
]
floors = {
    name: ", ".join(f"{value:.0%} for `{method}`" for method, value in library[name].items())
    for name in ("floor", "particle_floor")
}
shared = "; ".join(f"{name}, {value:.2f}" for name, value in library["shared"].items())
sections = [
    "## Outside galaxies, each scored with the floor that the others give",
    "All of these galaxies were looked at while the methods were developed, so none is a blind test. "
    "The last column of the first table is for the samples as they were given, from 20 to 30 kpc.",
    by_outside,
    "## The slope of the circular velocity from 15 to 30 kpc, by `df`, on the outside galaxies",
    "The library uses the second row, so its floor moves all radii together.",
    by_slope,
    "## What unmixed debris does to `direct`",
    "These are mean errors over the positions of the Sun. A galaxy that is cleaned first loses the whole "
    "orbits of its debris before it is surveyed, which no observer could arrange.",
    by_debris,
    "## The ensemble",
    f"These are {origin}, scored at the radii from 5 to 100 kpc that each fit calls constrained.",
    "![RMS error and coverage against radius](validation.png)",
    by_method,
    "## The library's systematic error",
    f"It is a 1σ error, measured on {library['galaxies']} galaxies. The floors for a sky table are "
    f"{floors['floor']}. For particles they are {floors['particle_floor']}.",
    markdown_table(["method", "input", *(f"{r:g} kpc" for r in radius)], rows),
    f"Its correlation length is {library['correlation_length']} in ln r. The correlations between two "
    f"samples of one galaxy are: {shared}.",
]
write_report(work.figures / "validation.md", "Validation", "\n\n".join(sections), "15", quick)

# %% [markdown]
# ## The check
#
# Each method must answer for most samples, and `direct` and `df` must weigh the particles to 20% at half the
# radii. On the held-out galaxies, the ensemble's error must cover 60 to 80%, to within three standard errors.
# The outside galaxies are too few for that, so we ask only that each method covers more than half.

# %%
for name in COLOURS:
    assert np.mean(tested.where(fit=name)["refused"]) < 0.5, f"{name} refuses most samples."
for method in ("direct", "df"):
    size = np.nanmedian(np.abs(tested.where(sample="particles", method=method).array("error")))
    assert size < 0.2, f"{method} typically errs by {size:.0%} on error-free particles."
for method in ("paper", "direct", "df") if group == "held-out" and complete else ():
    for sample in titles:
        share, spread = coverage(covers(tested.where(sample=sample, method=method)))
        assert 0.6 - 3 * spread < share < 0.8 + 3 * spread, f"{method} covers {share:.0%} of {sample}."
    assert outside_coverage.get(method, 1) > 0.5, f"{method} does not cover the outside galaxies."
print("The methods answer, and their errors hold.")

# %% [markdown]
# ## The answer
#
# The statistical error says how well these stars fix the mass. The systematic error says how far a galaxy can
# mislead all of them at once, and more stars do not shrink it. It is an average over galaxies, so it is too
# wide for a relaxed and axisymmetric one, and too narrow for one that is mostly unmixed debris. In such a
# halo, trust `df` over `direct`. The floors rest on a handful of galaxies, so they are uncertain too.
#
# ## Things to try
#
# - Set `quick = False`. The statistical errors shrink, and the errors of the masses hardly do.
# - Give `simulations` a folder with a galaxy of your own, and see whether the floor covers it.
# - With such a folder, set `suns = 12`. Does the Sun's position matter more than the galaxy?
