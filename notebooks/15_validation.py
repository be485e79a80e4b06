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
# **Reads** the folder `simulations`, if one is given. **Writes** `evidence/validation_<batch>.ecsv` and
# `.json`, the table `evidence/systematics.json`, the figures `validation` and `validation_simulations`, and
# `validation.md`. **Takes** about two minutes for each batch at full size, and seconds when quick. The
# evidence itself, from `python run_all.py --calibrate`, is in
# [figures/validation.md](../figures/validation.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # one galaxy with small samples; False is five to a batch, at full size
simulations = ""  # a folder of cases to score as well, as docs/validation.md describes; empty means none
batch = 0  # which batch Part 1 fits: even ones calibrate the systematic error, and odd ones test it
batches = 1  # how many Part 2 reads
suns = 6  # the positions of the Sun from which an outside galaxy's particles are seen

# %%
import json

import numpy as np

from nimble_lib.paper import Scores
from nimble_lib.pipeline import Workspace
from nimble_lib.results import systematics_table

work = Workspace(out_dir, quick)
radius = np.array([5.0, 7, 10, 15, 20, 30, 50, 70, 100])  # where the galaxies of the ensemble are scored
particle_count, star_count = (3_000, 1_500) if quick else (10_000, 5_000)
METHODS = {"binned Jeans": "0.5", "paper": "C1", "direct": "C0", "df": "C2"}  # and their colours
library = systematics_table()  # the systematic errors that `fit` quotes today


def table_error(method, kind, at, floor=None):
    """The library's fractional error, with its own floor or another. Binned and joint fits have none."""
    curve = np.interp(np.log(at), np.log(radius), library["fraction"].get(method, {}).get(kind, 0 * radius))
    return np.maximum(curve, library["floor"].get(method, 0) if floor is None else floor)


# %% [markdown] tags=["compute"]
# ## Part 1: galaxies that break the assumptions
#
# Each galaxy has a tilted, triaxial dark halo, an infalling LMC, and ten dwarfs in every state of ruin, in
# amounts that `lumpy_galaxy` takes from the literature. Its rotation curve may rise or fall, and its halo may
# spin. Its seed is its name. The *calibration* galaxies set the systematic error. The *held-out* ones set
# nothing, and are only scored.
#
# In the picture, look at how little the streams and shells stand out in position, and how sharp they are in
# velocity. They are what the substructure search removes, and what it misses is part of the error.

# %%
from nimble_lib.mocks import lumpy_galaxy, miscalibrate, stream_galaxy
from nimble_lib.paper import read_cases

cases = read_cases(simulations)[batch::batches] if simulations else []  # a malformed folder fails at once
group = "quick" if quick else "held-out" if batch % 2 else "calibration"
numbers = [0] if quick else range(batch // 2 * 5, batch // 2 * 5 + 5)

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
# Every method that applies is run with its defaults, so `direct` and `df` remove the substructure that they
# find. The baseline is the Jeans equation in eight bins, on all the stars. It counts stars, so it needs the
# selection. A fit that is refused is counted, and has no score.

# %%
from contextlib import suppress

from nimble_lib import InputError, combine, fit
from nimble_lib.paper import WeightedStars, binned_jeans, score
from nimble_lib.results import density_spread


def baseline(stars, survey, limits):
    weighted = WeightedStars.of_catalogue(stars, survey) if survey else WeightedStars.of_particles(stars)
    with np.errstate(invalid="ignore"):  # less its errors, a bin's variance can be negative
        return binned_jeans(weighted, limits, work.rng("bootstrap"))


def fits_of(stars, survey=None, methods=METHODS, limits=(10.0, 70.0), **density):
    """For each method: the kind of input, the mass profile and the result. Both are None if it refuses."""
    kind = "particles" if hasattr(stars, "position") else "survey" if survey else "density"
    for method in (each for each in methods if (each, kind) != ("binned Jeans", "density")):
        given, profile, result = density if kind == "density" and method != "df" else {}, None, None
        with suppress(InputError):
            if method == "binned Jeans":
                profile = baseline(stars, survey, limits)
            else:
                result = fit(stars, method=method, survey=survey, cross_check=False, **given)
                profile = result.profile
        yield method, "sky" if method == "df" and kind != "particles" else kind, profile, result


# %% [markdown]
# A score is the error of the median mass and of the ends of its 68% credible interval. It also keeps the
# `other` part of the systematic error, which does not come from the table that we are about to measure: for
# the Jeans methods, that of the distance scale, the Sun and a borrowed density.


# %%
def scored(method, kind, profile, truth, radius, extrapolate=False, true_density=False):
    row = {name: np.full(len(radius), np.nan) for name in ("error", "low", "high", "other")}
    correlation = np.full((len(radius), len(radius)), np.nan)
    if profile is not None:
        full = score(profile, lambda _: truth, radius)
        squared = np.nan_to_num(profile.systematic_at(radius) / (truth * (1 + full["error"]))) ** 2
        squared -= table_error(method, kind, radius) ** 2
        if true_density and kind == "density":
            squared -= np.interp(radius, profile.radius, density_spread(profile)) ** 2
        full["other"] = np.sqrt(np.maximum(squared, 0))
        inside = extrapolate | ((radius >= profile.constrained[0]) & (radius <= profile.constrained[1]))
        row = {name: np.where(inside, full[name], np.nan) for name in row}
        correlation = np.atleast_2d(np.corrcoef(profile.mass_at(radius).T)).round(3)
    labels = {"method": method, "kind": kind, "refused": profile is None}
    return labels | row | {"radius": radius, "correlation": correlation}


# %% [markdown]
# ### Three samples of each galaxy
#
# They are error-free particles over the whole sky; a survey whose selection the fit is told, of a tracer that
# favours the old halo or the merger's debris; and a survey whose selection is hidden. Both surveys have a
# real catalogue's faults of calibration. A second draw of the particles differs from the first only by
# chance, and shows how much of the error two samples share.

# %%
from dataclasses import replace

from nimble_lib.survey import DESI


def samples_of(galaxy, favoured, rng):
    edges = {"abs_b_min": rng.uniform(20, 30), "dec_min": rng.uniform(-60, -20)}
    known = replace(DESI, **edges, magnitude_min=rng.uniform(14, 16), scatter=rng.uniform(0.1, 0.24))
    stars, truth = miscalibrate(galaxy.favouring(favoured).observe(star_count, rng, known), rng)
    believed = known.absolute_magnitude + 5 * np.log10(truth["distance_scale"])
    return {
        "particles": (galaxy.particles(particle_count, rng), None),
        "known": (stars, replace(known, absolute_magnitude=believed)),
        "hidden": (galaxy.faulty_survey(star_count, rng)[0], None),
        "second draw": (galaxy.particles(particle_count, rng), None, ["direct"]),
    }


# %% [markdown]
# With the hidden selection, the Jeans methods get the galaxy's true density. The two surveys' `df` fits are
# also joined into one, whose systematic error follows from theirs. Only the radii that a fit calls
# constrained are scored.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

rows = []
for number in numbers:
    rng = work.rng(name := f"{group} galaxy {number} of the wider family")
    galaxy, on_sky, labels = lumpy_galaxy(rng, wide=True), [], {"group": group, "galaxy": name}
    truth = galaxy.enclosed_mass(radius)
    with TemporaryDirectory() as folder:
        density = galaxy.save_density(Path(folder) / "density.csv")
        for sample, arguments in samples_of(galaxy, ("old halo", "debris")[number % 2], rng).items():
            for *fitted, result in fits_of(*arguments, density=density, slope_error=0.0):
                rows.append(labels | {"sample": sample} | scored(*fitted, truth, radius, true_density=True))
                on_sky += [result] * (fitted[1] == "sky" and result is not None)
    joint = combine(on_sky).profile if len(on_sky) == 2 else None
    rows.append(labels | {"sample": "both"} | scored("joint", "sky", joint, truth, radius))

# %% [markdown]
# A gentler case isolates the streams: a galaxy in equilibrium, except that 15% of the stars seen through its
# hidden selection are in them. It calibrates nothing.

# %%
for number in numbers if group == "held-out" else numbers[: batch == 0]:
    rng = work.rng(name := f"{group} galaxy {number} with streams")
    galaxy = stream_galaxy(rng, share=0.15)
    for *fitted, _ in fits_of(galaxy.survey(star_count, rng), methods=["df"]):
        labels = {"group": group, "galaxy": name, "sample": "streams"}
        rows.append(labels | scored(*fitted, galaxy.enclosed_mass(radius), radius, extrapolate=True))
Scores(rows).save(work.product(f"evidence/validation_{batch}.ecsv"))

# %% [markdown]
# ### Galaxies that the project did not make
#
# Our own mocks share our own blind spots, so other people's simulations have the last word. Each sample is
# scored as given, at every radius of its `truth.csv`. Where its selection is unknown, the Jeans methods
# borrow the density of the Milky Way's RR Lyrae (Medina et al. 2024), as a user would have to. Error-free
# particles are also surveyed from several positions of the Sun, and scored where the fit is constrained.
#
# The first batch also makes the *probes*: four quick fits, stored with the table so that a later change to a
# method shows up.

# %%
from nimble_lib.paper import probe_fits

outside = []
for case in cases:
    limits = (0.999 * case.radius[0], 1.001 * case.radius[-1])
    views = [(case.stars, case.survey), *case.views(suns, star_count, work.rng(f"suns of {case.name}"))]
    for view, seen in enumerate(views):
        labels = {"galaxy": case.galaxy, "sample": case.name + ", surveyed" * (view > 0), "view": view}
        for *fitted, _ in fits_of(*seen, limits=limits, density="broken:-2.05,-4.47,18"):
            outside.append(labels | scored(*fitted, case.mass, case.radius, extrapolate=view == 0))

record = {"outside": outside, "probes": probe_fits() if batch == 0 else {}}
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
# Shape and disequilibrium bias every method, even where a wide interval hides it, so $f$ never falls below
# $f_0$. For error-free particles that is 3%, and for a survey it is the particles' curve. For `paper` it is
# the curve of `direct`, which solves the same equation.
#
# The outside galaxies then set a **floor** for each method: the least $f$ at which 68% of their fits hold the
# truth. They are few, so each counts once, however many samples and Suns it has.

# %%
products = [work.data / f"evidence/validation_{each}.ecsv" for each in range(batches)]
scores, records = Scores.load(products), [json.loads(p.with_suffix(".json").read_text()) for p in products]
outside_fits = [row for record in records for row in record["outside"]]
BY_RADIUS = ("radius", "error", "low", "high", "other")
points = [
    {name: row[name][i] if name in BY_RADIUS else row[name] for name in row.keys() - {"correlation"}}
    for row in outside_fits
    for i in np.flatnonzero(np.isfinite(row["error"]))
]
outside = Scores(points) if points else None

# %% [markdown]
# The library's table must be the one that today's code gives. Any run compares the probes, and one with all
# the calibration galaxies compares every value. This comes first, so that the held-out galaxies stay unseen
# until the table is settled. Without outside galaxies, the floors stay as they are.

# %%
from nimble_lib.paper import measure_systematics, stale_entries

own = np.isin(scores["method"], ["paper", "direct", "df"]) & (scores["sample"] != "streams")
calibration = scores[own & (scores["group"] != "held-out")]
measured = {"floor": library["floor"]} | measure_systematics(calibration, work.rng("resamples"), outside)
left_out, measured["probes"] = measured.pop("floor_without", {}), records[0]["probes"]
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
# held-out fits. With the floor, which is what users get, it covers more wherever other people's galaxies are
# harder than ours. A run of one batch has no held-out galaxies, and scores those that it has.
#
# Neighbouring radii of one fit err together, so the uncertainty of a coverage comes from the scatter between
# galaxies.

# %%
from nimble_lib.paper import mean_and_error

group = "held-out" if "held-out" in scores["group"] else scores["group"][0]
tested = scores.where(group=group)


def covers(fits, floor=0.0):
    """(fits, radii): 1 where the total uncertainty holds the truth, masked where there is no score."""
    systematic = table_error(fits["method"][0], fits["kind"][0], radius, floor)
    return (np.ma.masked_invalid(fits.needed_systematic()) <= systematic).astype(float)


def coverage(covered):
    each = covered.mean(axis=1).compressed()
    return mean_and_error(each[:, None]) if len(each) else (np.nan, np.nan)


def rms(fits):
    return np.sqrt((np.ma.masked_invalid(fits.array("error")) ** 2).mean(axis=0))


# %% [markdown]
# Each column is a kind of sample. The top row has the root mean square (RMS) error of the mass. The bottom
# one has the share of fits that hold the truth with the ensemble's systematic error, and the grey band is the
# goal. Radii that most fits do not reach are left out.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style

titles = {
    "particles": f"{particle_count:,} error-free particles",
    "known": f"{star_count:,} stars, known selection",
    "hidden": f"{star_count:,} stars, hidden selection",
}
use_style()
figure, panels = plt.subplots(2, 3, figsize=(11.5, 6.2), sharex=True, sharey="row")
for (sample, title), (top, bottom) in zip(titles.items(), panels.T, strict=True):
    for method in tested.where(sample=sample).distinct("method"):
        fits = tested.where(sample=sample, method=method)
        few = covers(fits).count(axis=0) < len(fits) / 2
        for axes, curve in ((top, rms(fits)), (bottom, covers(fits).mean(axis=0))):
            axes.plot(radius, 100 * np.ma.masked_where(few, curve), color=METHODS[method], label=method)
    top.set(title=title, yscale="log", yticks=[2, 5, 10, 20, 50], yticklabels=[2, 5, 10, 20, 50])
    top.yaxis.set_minor_formatter(plt.NullFormatter())
    bottom.axhspan(60, 80, color="0.92", zorder=0)
    log_radius_axis(bottom, (5, 100))
panels[0, 0].set_ylabel("RMS error [%]")
panels[0, 0].legend()
panels[1, 0].set(ylabel="coverage [%]", ylim=(0, 103))
origin = f"{len(tested.where(sample='both'))} {group} mock galaxies with substructure"
work.figure(figure, "validation", origin=origin)
plt.show()

# %% [markdown]
# The table says the same in numbers, and adds the joint fit of the two surveys. A few outlying fits can set
# an RMS error, so the median size of the error stands beside it.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

rows = []
for sample, title in (titles | {"both": "both surveys", "streams": "15% in streams"}).items():
    for method in tested.where(sample=sample).distinct("method"):
        fits = tested.where(sample=sample, method=method)
        errors, each = np.ma.masked_invalid(fits.array("error")), rms(fits).filled(np.nan)
        sizes = (np.ma.median(abs(errors)), each[2:6].mean(), each[6:8].mean())
        shares = (coverage(covers(fits, floor)) for floor in (0, None))
        row = [title, method, sum(fits["refused"]), f"{np.ma.filled(np.ma.median(errors), np.nan):+.0%}"]
        row += [f"{np.ma.filled(size, np.nan):.0%}" for size in sizes]
        rows.append(row + ["{:.0%} ± {:.0%}".format(*share) for share in shares])
header = ["sample", "method", "refused", "median error", "median size", "RMS, 10 to 30 kpc", "50 to 70 kpc"]
by_method = markdown_table([*header, "total covers", "with the floor"], rows).replace("nan%", "none")
Markdown(by_method)

# %% [markdown]
# ## Part 4: leaving one outside galaxy out
#
# A floor that was fitted to these galaxies is bound to cover them. So each galaxy is scored with the floor
# that the *others* give. That is what happens to the Milky Way, which was not among them either.
#
# Each panel is a sample as it was given, with its total uncertainty as bars. Where particles were also
# surveyed from several Suns, the faint lines show those fits.

# %%
if outside:
    floors = [left_out.get(row["method"], {}).get(row["galaxy"], 0) for row in outside]
    table = np.array([*map(table_error, outside["method"], outside["kind"], outside["radius"], floors)])
    error, mass = outside.array("error"), np.abs(1 + outside.array("error"))
    outside["covered"] = outside.needed_systematic() <= table
    outside["total"] = np.hypot(outside.half_width() / mass, np.hypot(table, outside.array("other")))
    names = sorted(outside.where(view=0).distinct("sample"))
    lines = -(-len(names) // 3)
    figure, panels = plt.subplots(lines, 3, figsize=(11.5, 2.9 * lines + 0.6), squeeze=False)
    for axes, name in zip(panels.flat, names, strict=False):
        for shift, method in enumerate(("direct", "df")):
            given, seen = (outside.where(sample=name + end, method=method) for end in ("", ", surveyed"))
            for view in (seen.where(view=each) for each in seen.distinct("view")):
                axes.plot(view["radius"], 100 * view["error"], color=METHODS[method], alpha=0.3, lw=0.7)
            bars = 100 * given["total"] * (1 + given["error"])
            axes.errorbar(given["radius"] * 1.03**shift, 100 * given["error"], bars, color=METHODS[method])
        axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
        log_radius_axis(axes, (2.5, 140))
        axes.set(title=name.replace("$", r"\$"), ylabel="error in mass [%]")
    for axes in panels.flat[len(names) :]:
        axes.remove()
    keys = {method: plt.Line2D([], [], color=METHODS[method]) for method in ("direct", "df")}
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=2)
    work.figure(
        figure, "validation_simulations", origin="outside simulations, credited in docs/validation.md"
    )
    plt.show()

# %% [markdown]
# The first table has each sample. The second has each method, with every galaxy counted once. Its last two
# columns are for the radii from 20 to 30 kpc, where a survey of the Milky Way is at its best. Aquarius A2
# served in developing the methods, so it flatters them: the table gives the coverage without it too.

# %% tags=["nbval-ignore-output"]
by_case = by_outside = "No outside galaxies were scored. Give a folder of them as `simulations`."
outside_coverage, rows, totals = {}, [], []


def mean_of(fits, values):
    return float(fits.balanced("galaxy", "sample") @ values) if len(fits) else np.nan


for sample, method in sorted({(row["sample"], row["method"]) for row in outside_fits}):
    tried = [row["refused"] for row in outside_fits if (row["sample"], row["method"]) == (sample, method)]
    fits = outside.where(sample=sample, method=method)
    size, share = np.sqrt(mean_of(fits, fits["error"] ** 2)), mean_of(fits, fits["covered"])
    rows.append([sample, method, f"{sum(tried)} of {len(tried)}", f"{size:.0%}", f"{share:.0%}"])
for method in left_out:
    fits = outside.where(method=method)
    unseen = fits[~np.char.startswith(fits["galaxy"], "aquarius_a2")]
    outside_coverage[method] = mean_of(fits, fits["covered"])
    row = [method, f"{outside_coverage[method]:.0%}", f"{mean_of(unseen, unseen['covered']):.0%}"]
    middle = fits[(fits["radius"] >= 20) & (fits["radius"] <= 30)]
    for part in (middle.where(view=0), middle):
        size = np.sqrt(mean_of(part, part["error"] ** 2))
        row.append(f"{np.ma.filled(np.ma.median(part['total']), np.nan):.0%}; {size:.0%}")
    totals.append(row)
if outside:
    by_case = markdown_table(["sample", "method", "refused", "RMS error", "covers"], rows)
    header = ["method", "covers", "without Aquarius A2", "median uncertainty; RMS error, as given"]
    by_case, by_outside = by_case.replace("nan%", ""), markdown_table([*header, "and from every Sun"], totals)
Markdown(f"{by_case}\n\n{by_outside}")

# %% [markdown]
# `validation.md` keeps these tables, and the library's systematic error itself.

# %%
rows = [
    [method, kind, *(f"{value:.0%}" for value in table_error(method, kind, radius))]
    for method, kinds in library["fraction"].items()
    for kind in kinds
]
floors = ", ".join(f"{value:.0%} for `{method}`" for method, value in library["floor"].items())
shared = "; ".join(f"{name}, {value:.2f}" for name, value in library["shared"].items())
sections = [
    "## Outside galaxies, each scored with the floor that the others give",
    "Aquarius A2 served in development. The last two columns are for 20 to 30 kpc.",
    by_outside,
    *["![Errors on each outside galaxy](validation_simulations.png)", by_case] * bool(outside),
    f"## The ensemble\n\n{origin}, at the radii from 5 to 100 kpc that each fit calls constrained.",
    f"![RMS error and coverage against radius](validation.png)\n\n{by_method}",
    f"## The library's systematic error\n\n1σ, from {library['galaxies']} galaxies. The floors are {floors}.",
    markdown_table(["method", "input", *(f"{r:g} kpc" for r in radius)], rows),
    f"Its correlation length is {library['correlation_length']} in ln r. Between two samples: {shared}.",
]
write_report(work.figures / "validation.md", "Validation", "\n\n".join(sections), "15", quick)

# %% [markdown]
# ## The check
#
# Each method must answer for most samples, and `direct` and `df` must weigh the particles to 20% at half the
# radii. On the held-out galaxies, the ensemble's error must cover 60 to 80%, to within three standard errors.
# The outside galaxies are too few for that, so we ask only that each method covers more than half.

# %%
for method in METHODS:
    assert np.mean(tested.where(method=method)["refused"]) < 0.5, f"{method} refuses most samples."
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
# The statistical error says how well these stars fix the mass, and the systematic one how far a galaxy can
# mislead all of them at once. More stars shrink only the first. The floor rests on a handful of galaxies, so
# it is itself uncertain by about a third.
#
# ## Things to try
#
# - Set `quick = False`. The statistical errors shrink, and the errors of the masses hardly do.
# - Give `simulations` a folder with a galaxy of your own, and see whether the floor covers it.
# - With such a folder, set `suns = 12`. Does the Sun's position matter more than the galaxy?
