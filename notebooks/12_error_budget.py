# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 12 The error budget
#
# A real halo rotates, drifts and is flattened, and a real catalogue is miscalibrated, impure and cut. Which
# of these faults can give a wrong mass *without a warning*, and what does it cost to guard against them?
#
# **Reads** two flattened halos of notebook 01. **Writes** `evidence/error_budget_*`, the figures
# `error_budget_df`, `error_budget_cuts` and `error_budget`, and `error_budget.md`. **Takes** about two
# minutes for each batch at full size, and under one when quick. The results of
# `python run_all.py --calibrate` are in [figures/error_budget.md](../figures/error_budget.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # "galpy" or "agama"; it builds the flattened halos
share = 0.1  # of the stars that are contaminants
scatter = 60.0  # km/s: what the line-of-sight errors leave out
speed_limits = [300.0, 350.0]  # km/s: where the tables are cut
batch = 0  # which random galaxies Part 1 fits; batch 0 also fits the flattened halos
batches = 1  # how many batches Part 2 reads

# %%
import numpy as np

from nimble_lib.paper import Scores, score
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine)
count = 2_500 if quick else 25_000  # stars in a mock survey that direct fits
df_count = 1_500 if quick else 2_500  # and in one that df fits
DIRECT_BATCHES = 3  # direct's shifts hardly differ between halos, so later batches leave it out

# %% [markdown] tags=["compute"]
# ## Part 1: one fault at a time
#
# The noise of one fit is about 10%, which would hide most faults. So we make every faulty table from the
# *same stars* as a pure one, and measure how far the mass shifts between the two. Most of the noise cancels.
#
# ### `df`, with each fault of a catalogue
#
# `df` reads the mass from the *shape* of the velocity distribution, so whatever changes that shape changes
# the mass. Its likelihood therefore has room for each fault. For one star,
#
# $$
# L = w_\mathrm{halo} L_\mathrm{halo} + w_\mathrm{disc} L_\mathrm{disc} + w_\mathrm{wrong} L_\mathrm{wrong}
#   + w_\mathrm{out} L_\mathrm{out}.
# $$
#
# The four terms are halo stars, disc stars, stars at a wrong distance and outliers. The calibration
# (notebook 17) enters every term. Here are the faults that we plant.

# %%
from copy import deepcopy
from dataclasses import replace

from nimble_lib.core import to_galactocentric
from nimble_lib.mocks import smooth_galaxy
from nimble_lib.survey import DESI

SUN = DESI.sun


def survey(galaxy, rng, **contaminants):
    """The same stars at each call, since the generator is copied."""
    return galaxy.faulty_survey(df_count, deepcopy(rng), miscalibrated=False, **contaminants)[0]


def faulty_tables(galaxy, rng):
    """For each fault, the table and the options with which its owner would fit it."""
    pure = survey(galaxy, rng)
    pulsation = deepcopy(rng).spawn(4)[-1].normal(0, scatter, len(pure))
    from_disc = np.linalg.norm(to_galactocentric(pure, SUN).velocity - [0, 232, 0], axis=1)
    too_long = replace(pure, distance_modulus=pure.distance_modulus + 5 * np.log10(1.05))
    too_sure = replace(pure, pml_error=0.8 * pure.pml_error, pmb_error=0.8 * pure.pmb_error)
    return {
        "thick disc": (survey(galaxy, rng, disc=share), {}),
        "blue stragglers": (survey(galaxy, rng, stragglers=share), {}),
        "unstated scatter": (replace(pure, radial_velocity=pure.radial_velocity + pulsation), {}),
        "distances 5% long": (too_long, {}),
        "motion errors 20% low": (too_sure, {}),
        "older Sun": (pure, {"sun": (SUN.distance, 11.1, 232.24, 7.25)}),
        "false speed limit": (pure, {"speed_limit": min(speed_limits)}),
        "line-of-sight cut": (pure.select(np.abs(pure.radial_velocity) < 250), {}),
        "Toomre cut": (pure.select(from_disc > 210), {}),
    }


# %% [markdown]
# To see what each fault would do if it were ignored, we also fit with the same likelihood told to trust the
# table. That fit holds the calibration fixed, and has no disc, no wrong distances, no scatter and no cut.

# %%
from nimble_lib import InputError, fit
from nimble_lib.estimators import DFFit, Settings

RADII = np.array([10.0, 15, 20, 30, 50])
SHARES = ("disc_share", "wrong_distance_share")
NOTHING = np.full(len(RADII), np.nan)


def mass_with(stars, held, sun=SUN):
    """The mass from a fit that seeks no cut and no scatter, and holds these parameters too."""
    settings = Settings("df", speed_limit=np.inf, fixed=held | {"vlos_scatter": 0.0})
    try:
        with np.errstate(all="ignore"):  # extreme trial models overflow, and are rejected
            return DFFit(stars, sun, settings).mass(RADII)[1]
    except InputError:
        return NOTHING


def trusting_mass(stars, options):
    sun = replace(SUN, velocity=options["sun"][1:]) if "sun" in options else SUN
    held = dict(zip(("sun_u", "sun_v", "sun_w"), sun.velocity, strict=True))
    held |= dict.fromkeys(("distance_scale", "distance_error_scale", "pm_error_scale"), 1.0)
    held |= dict.fromkeys(("vlos_zero_point", "pmra_zero_point", "pmdec_zero_point", *SHARES), 0.0)
    return mass_with(stars, held, sun)


def scored(galaxy, stars, options, trusting=False):
    """One row of scores for the default fit."""
    result = fit(stars, **options)
    row = score(result.profile, galaxy.enclosed_mass, RADII, [each.code for each in result.findings])
    row |= {name: np.median(result.draws()[name]) for name in (*SHARES, "vlos_scatter")}
    return row | {"trusting": trusting_mass(stars, options) if trusting else NOTHING}


# %% [markdown]
# ### `df`, with a cut on speed
#
# This is the most dangerous fault. The fastest stars at each radius show the depth of the potential, so a
# table without them looks like a light galaxy. `df` gives each star a chance of having passed a cut,
#
# $$ P = \mathrm{leak} + (1 - \mathrm{leak}) \, \Phi\left(\frac{\mathrm{limit} - v}{\mathrm{width}}\right), $$
#
# and fits the limit, the width and the leak with the mass ([docs/cuts.md](../docs/cuts.md)). We try three
# kinds of edge. A **sharp** one removes every star above the limit. A **leaky** one lets a twentieth of them
# through. A **blurred** one was made with other distances, which differ from the table's by 10% for each
# star. The user may declare the limit rightly, declare it wrongly, or say nothing.

# %%
from itertools import product

EDGES = ("sharp", "leaky", "blurred")
DECLARATIONS = ("not at all", "wrongly", "rightly")


def cut_tables(pure, number, rng):
    """Each limit with each edge. The declarations take turns, so that any three galaxies try all of them."""
    speed = np.linalg.norm(to_galactocentric(pure, SUN).velocity, axis=1)
    other_modulus = pure.distance_modulus + 5 * np.log10(np.e) * rng.normal(0, 0.1, len(pure))
    other = to_galactocentric(replace(pure, distance_modulus=other_modulus), SUN)
    escapes = rng.random(len(pure)) < 0.05
    for turn, (edge, limit) in enumerate(product(EDGES, speed_limits), start=number):
        kept = {
            "sharp": speed < limit,
            "leaky": (speed < limit) | escapes,
            "blurred": np.linalg.norm(other.velocity, axis=1) < limit,
        }[edge]
        declared = DECLARATIONS[turn % 3]
        wrong_limit = limit + (100 if number % 2 == 0 else -50)
        stated = {"not at all": None, "wrongly": wrong_limit, "rightly": limit}[declared]
        yield {"edge": edge, "limit": limit, "declared": declared}, pure.select(kept), {"speed_limit": stated}


# %% [markdown]
# ### The fits
#
# Each batch has six galaxies, whose tracers are horizontal-branch stars, RR Lyrae or giants at random. The
# first gets every fault, and the first two get the cuts on speed. All six are fitted pure, because a guard
# against faults must do no harm to a sound table. Where the fit of a pure table finds a cut or a scatter, we
# fit it again without that search, to measure the harm.

# %%
SCREENING = ("top_speed", "_cut", "speed_limit", "vlos_scatter")  # in the codes of that search's warnings
rows = []
cut_rows = []
refused = 0
for place in range(1 if quick else 6):
    number = 6 * batch + place
    rng = work.rng(f"error budget, galaxy {number}, with {df_count} stars")
    galaxy = replace(smooth_galaxy(rng, wide=True), reflex=None)
    pure = survey(galaxy, rng)
    row = scored(galaxy, pure, {}, trusting=place == 0)
    row["alarm"] = any(code in row["warnings"] for code in SCREENING)
    row["unscreened"] = mass_with(pure, {}) / row["truth"] - 1 if row["alarm"] else row["error"]
    rows.append({"fault": "pure", "galaxy": number} | row)
    faults = list(faulty_tables(galaxy, rng).items()) if place == 0 else []
    for fault, (stars, options) in faults[:4] if quick else faults:
        row = scored(galaxy, stars, options, trusting=True) | {"alarm": False, "unscreened": NOTHING}
        rows.append({"fault": fault, "galaxy": number} | row)
    cuts = list(cut_tables(pure, 2 * batch + place, rng)) if place < 2 else []
    for labels, stars, options in cuts[-2:-1] if quick else cuts:
        trusting = place == 0 and labels["edge"] == "blurred"
        try:
            cut_rows.append({"galaxy": number} | labels | scored(galaxy, stars, options, trusting))
        except InputError:  # a cut can leave too little to give a mass
            refused += 1
Scores(rows).save(work.product(f"evidence/error_budget_df_{batch}.ecsv"))
work.write(f"evidence/error_budget_refused_{batch}.txt", str(refused))
Scores(cut_rows).save(work.product(f"evidence/error_budget_cuts_{batch}.ecsv"))

# %% [markdown]
# ### `direct`, with motions and mistakes
#
# We break the assumptions one at a time. Where `fit` has a flag that models the effect, we fit both with and
# without it.
#
# | effect | in the mock | what the flag adds to the model |
# | --- | --- | --- |
# | rotation | about a tilted axis, at $0.7 \sigma_t$ | `--streaming`: a mean $\mathbf{W}(r) \times \hat{r}$ |
# | reflex | the LMC makes the outer halo seem to drift, by 65 km/s | `--reflex`: a mean $\mathbf{T}(r)$ |
# | wrong distances | 2% of the stars are placed 2.5 times too far | `--outliers`: a second population |
# | zero point | every distance is 3% too large | there is no flag |
# | Sun's motion | the Sun is taken to orbit 13 km/s too slowly | `--reflex` again |
#
# $\mathbf{W}$ is the rotation's axis times its speed. The **reflex** arises because the Large Magellanic
# Cloud (LMC) pulls the inner Galaxy, and us with it, away from the outer halo. $\mathbf{T}$ is the drift that
# we see. The mock has that drift alone, without the LMC's tide, so we turn the correction for the LMC off.
#
# Again every version is made from the same stars, so a few halos are enough to measure a shift of 1%.

# %%
from nimble_lib.mocks import ReflexHalo, RotatingHalo, misplace_stars, random_halo, survey_mock


def observed(halo):
    return survey_mock(halo, count, work.rng(f"budget stars {batch}"))


rng = work.rng(f"budget halo {batch} of {count} stars")
halo = random_halo(rng)
clean = observed(halo)

misplaced, _ = misplace_stars(clean, DESI, rng, fraction=0.02, factor=2.5)
offset = 5 * np.log10(1.03)  # in magnitudes: the stars are thought brighter than they are
too_far = replace(clean, distance_modulus=clean.distance_modulus + offset)
too_bright = replace(DESI, absolute_magnitude=DESI.absolute_magnitude - offset)
vx, vy, vz = DESI.sun.velocity
slow_sun = replace(DESI, sun=replace(DESI.sun, velocity=(vx, vy - 13, vz)))

effects = {  # the catalogue, the survey as its observer believes it to be, and the flags to try
    "rotation": (observed(RotatingHalo(halo, spin=0.7)), DESI, ["streaming"]),
    "reflex": (observed(ReflexHalo(halo, speed=65.0)), DESI, ["reflex"]),
    "wrong distances": (misplaced, DESI, ["outliers"]),
    "distance zero point": (too_far, too_bright, []),
    "wrong solar motion": (clean, slow_sun, ["reflex"]),
}

# %%
from functools import partial

direct = partial(fit, cross_check=False, lmc="none")  # these halos are Gaussian, so df would refuse them
radius = np.array([15.0, 17, 20, 25, 30, 35, 40, 50, 60, 70, 85, 100])
rows = []
if batch < DIRECT_BATCHES:
    reference = np.median(direct(clean, survey=DESI).profile.mass_at(radius), axis=0)
    for effect, (catalogue, believed, flags) in effects.items():
        for remedy, options in {"none": {}, **{f"--{flag}": {flag: True} for flag in flags}}.items():
            result = direct(catalogue, survey=believed, **options)
            row = score(result.profile, halo.enclosed_mass, radius, result.warnings)
            row["shift"] = (1 + row["error"]) * row["truth"] / reference - 1
            rows.append({"effect": effect, "remedy": remedy, "shape": "sphere"} | row)

# %% [markdown]
# ### Flattening
#
# Squashing a sphere would take it out of equilibrium, so we use the flattened equilibria of notebook 01, with
# axis ratios $q = 0.8$ and $0.6$. No round halo has the same stars, so the shift is measured from the true
# mass, and includes noise.
#
# Over whole spheres, flattening costs only the small bias of notebook 01. But DESI sees only high latitudes,
# where a flattened halo's density and dispersions are not the sphere's average. No flag corrects that. To
# show that the footprint is to blame, we also fit the whole sky, without errors.

# %%
from nimble_lib.mocks import load_mock, observe

for q in (0.8, 0.6) if batch == 0 else ():
    mock = load_mock(work.need(f"mocks/halo_q{q}.h5"))
    rng = work.rng(f"flattened halo {q}")
    seen = observe(mock.tracers, DESI, rng)
    seen = seen.select(rng.permutation(len(seen))[:count])
    for remedy, result in {"none": direct(seen, survey=DESI), "the whole sky": direct(mock.tracers)}.items():
        row = score(result.profile, mock.true_mass, radius, result.warnings)
        row["shift"] = row["error"]
        rows.append({"effect": "flattening", "remedy": remedy, "shape": f"q = {q}"} | row)

if rows:
    Scores(rows).save(work.product(f"evidence/error_budget_{batch}.ecsv"))
print(f"batch {batch}: {len(rows)} fits by direct")

# %% [markdown] tags=["gather"]
# ## Part 2: the budget
#
# ### `df`
#
# Each curve is the mean shift from the pure table's mass, and the shading is its range over the galaxies.
# Disc stars lie close to the centre, and act there. Blue stragglers seem to move too fast at every radius.
# The panels have different scales.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style


def load(name, number=batches):
    return Scores.load([work.data / f"evidence/error_budget_{name}{each}.ecsv" for each in range(number)])


by_df = load("df_")
pure = by_df.where(fault="pure")
faults = by_df.distinct("fault")[1:]
radii = pure["radius"][0]


def shifts(fits):
    """(fits, radii): the change of the mass from the pure table's, when trusting the table and by default."""
    own = pure[np.searchsorted(pure["galaxy"], fits["galaxy"])]
    trusting = fits.array("trusting") / own.array("trusting") - 1
    return trusting[np.isfinite(trusting[:, 0])], (1 + fits.array("error")) / (1 + own.array("error")) - 1


def draw_shifts(axes, fits, title):
    for label, colour, each in zip(("fault ignored", "default fit"), ("C4", "C0"), shifts(fits), strict=True):
        if len(each):
            axes.plot(radii, 100 * each.mean(axis=0), color=colour, label=label)
            axes.fill_between(radii, *np.percentile(100 * each, [0, 100], axis=0), fc=colour, alpha=0.2)
    axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    axes.set(title=title[0].upper() + title[1:], ylabel="shift in mass [%]")
    log_radius_axis(axes, (10, 50))


use_style()
figure, grid = plt.subplots(*((2, 2) if quick else (3, 3)), figsize=(11.5, 6 if quick else 8.5))
for axes, fault in zip(grid.flat, faults, strict=True):
    draw_shifts(axes, by_df.where(fault=fault), fault)
grid[0, 0].legend()
df_origin = f"mock galaxies in equilibrium, each with {df_count:,} stars, fitted by df"
work.figure(figure, "error_budget_df", origin=df_origin)
plt.show()

# %% [markdown]
# The table gives the mean shift of the default fit, and in brackets that of a fit that ignores the fault. It
# also says how often the 68% credible interval holds the truth, and what the fit found.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

AT_RADII = [f"{r:g} kpc" for r in radii]


def shift_cells(fits):
    trusting, default = shifts(fits)
    cells = [f"{x:+.1%}" for x in default.mean(axis=0)]
    if len(trusting):
        cells = [f"{cell} ({x:+.0%})" for cell, x in zip(cells, trusting.mean(axis=0), strict=True)]
    return [len(fits), *cells, f"{fits.holds_truth(0.68).mean():.0%}"]


rows = []
for fault in faults:
    fits = by_df.where(fault=fault)
    found = [f"{np.mean(fits[name]):.1%}" for name in ("disc_share", "wrong_distance_share")]
    rows.append([fault, *shift_cells(fits), *found, f"{np.mean(fits['vlos_scatter']):.0f}", fits.warned()])
header = ["table", "fits", *AT_RADII, "covers", "disc", "wrong distance", "scatter, km/s", "that warn"]
by_fault = markdown_table(header, rows)
Markdown(by_fault)

# %% [markdown]
# ### Cuts on speed
#
# A cut takes information away, so the mass of one galaxy moves even when the cut is modelled exactly. What
# matters is that the shifts have no large mean, and that a mass far from the truth never comes in silence.
# The right panel has each fit's worst error from 10 to 50 kpc, in units of its credible interval.

# %%
cuts = load("cuts_")
error = cuts.array("error")
towards_truth = np.where(error > 0, error - cuts.array("low"), cuts.array("high") - error)
cuts["sigmas"] = np.abs(error / towards_truth).max(axis=1)
cuts["named"] = ["top_speed" in codes or "speed_limit" in codes for codes in cuts["warnings"]]
cuts["silently wrong"] = (cuts["sigmas"] > 3) & ~cuts["named"]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8))
draw_shifts(left, cuts, "all the cuts on speed")
left.legend()
at_20_kpc = 100 * shifts(cuts)[1][:, list(radii).index(20)]
for named, label, marker in ((True, "a warning names the cut", "o"), (False, "no such warning", "x")):
    chosen = cuts["named"] == named
    right.plot(at_20_kpc[chosen], cuts["sigmas"][chosen], marker, label=label)
right.axhline(3, color="0.3", linestyle="--", linewidth=0.8)
right.set(xlabel="shift in mass at 20 kpc [%]", ylabel="worst error [σ]", title="Each fit", ylim=(0, None))
right.legend()
work.figure(figure, "error_budget_cuts", origin=df_origin)
plt.show()

# %% tags=["nbval-ignore-output"]
groups = {"all": cuts}
for column, words in {"limit": "at {:g} km/s", "edge": "{}", "declared": "declared {}"}.items():
    groups |= {words.format(value): cuts.where(**{column: value}) for value in cuts.distinct(column)}
rows = [
    [
        name,
        *shift_cells(fits),
        *map(np.count_nonzero, (fits["named"], fits["sigmas"] > 3, fits["silently wrong"])),
    ]
    for name, fits in groups.items()
]
header = ["cuts", "fits", *AT_RADII, "covers", "that name the cut", "3σ wrong", "and do not name it"]
refused = sum(int((work.data / f"evidence/error_budget_refused_{n}.txt").read_text()) for n in range(batches))
by_cut = f"{markdown_table(header, rows)}\n\nBesides these, {refused} cut tables were refused."
Markdown(by_cut)

# %% [markdown]
# ### What the guards cost
#
# `df` makes room for a cut or a scatter only when the stars show one. A false alarm costs a pure table some
# precision, and troubles its owner with a warning. Without an alarm, the search changes nothing.

# %% tags=["nbval-ignore-output"]
unscreened = np.sqrt(np.nanmean(pure.array("unscreened") ** 2, axis=0))
errors = {"the default fit": pure.rms_error(), "with no search for a cut or a scatter": unscreened}
rows = [[name, *(f"{x:.1%}" for x in rms)] for name, rms in errors.items()]
alarms = np.count_nonzero(pure["alarm"])
by_guard = (
    f"{markdown_table(['RMS error', *AT_RADII], rows)}\n\nOf {len(pure)} pure tables, {alarms} drew a "
    f"warning of a cut or a scatter, and {pure.warned()} drew a warning of any kind."
)
Markdown(by_guard)

# %% [markdown]
# ### `direct`
#
# Each curve is the mean over the halos, and the shading is their range. Misplaced stars matter most. Their
# proper motions are multiplied by too large a distance, and they land where true tracers are rare, so that a
# small share of the catalogue is a large share of its outskirts. A zero point leaves no mark on a Jeans
# fit, so `direct` adds the scale's prior to its systematic error.

# %%
scores = load("", min(batches, DIRECT_BATCHES))
radius = scores["radius"][0]
cases = {
    (effect, shape, remedy): scores.where(effect=effect, shape=shape, remedy=remedy)
    for effect, shape, remedy in scores.iterrows("effect", "shape", "remedy")
}

figure, grid = plt.subplots(2, 3, figsize=(11.5, 6.4), sharex=True)
panels = dict(zip(dict.fromkeys(scores["effect"]), grid.flat, strict=True))
for (effect, shape, remedy), fits in cases.items():
    shift = 100 * fits.array("shift")
    colour = "C4" if remedy == "none" else "C0"
    label = "as it is" if remedy == "none" else f"with {remedy}"
    label = label.replace("--", "-\u200a-") if shape == "sphere" else f"{shape}, {label}"
    width = 0.8 if shape == "q = 0.8" else 1.8
    panels[effect].plot(radius, shift.mean(axis=0), color=colour, linewidth=width, label=label)
    panels[effect].fill_between(radius, shift.min(axis=0), shift.max(axis=0), color=colour, alpha=0.22, lw=0)
for effect, axes in panels.items():
    low, high = axes.get_ylim()
    axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    axes.set(title=effect.capitalize(), ylim=(min(low, -8), max(high, 8)))
    axes.legend()
for axes in grid[-1]:
    log_radius_axis(axes, (15, 100))
for axes in grid[:, 0]:
    axes.set_ylabel("shift in mass [%]")
origin = f"spherical mocks and flattened equilibria; up to {count:,} stars with Gaia DR3 errors"
work.figure(figure, "error_budget", origin=origin)
plt.show()

# %% [markdown]
# The table also counts the fits that warn, and those whose warning names the flag that would correct them.

# %% tags=["nbval-ignore-output"]
flags = {effect: remedy for effect, _, remedy in cases if remedy.startswith("--")}
listed = (20, 30, 50, 70, 100)
rows = []
for (effect, shape, remedy), fits in cases.items():
    name = effect if shape == "sphere" else f"{effect}, {shape}"
    cells = [f"{x:+.1%}" for x in np.interp(listed, radius, fits.array("shift").mean(axis=0))]
    named = fits.warned(flags[effect]) if remedy == "none" and effect in flags else ""
    remedy = f"`{remedy}`" if remedy.startswith("--") else remedy
    rows.append([name, remedy, len(fits), *cells, fits.warned(), named])
header = ["effect", "remedy", "fits", *(f"{r} kpc" for r in listed), "that warn", "naming the flag"]
by_effect = markdown_table(header, rows)
Markdown(by_effect)

# %% [markdown]
# `error_budget.md` keeps these figures and tables.

# %%
report = f"""## df

The tables are of {df_origin}. Each faulty table has the same stars as a pure one. A cell is the mean \
shift of M(<r) between their fits. In brackets is the shift for a fit that ignores the fault, where \
that fit is not refused. "Covers" is how often the 68% credible interval holds the truth.

![The shift of the mass by each fault](error_budget_df.png)

{by_fault}

The contaminants are {share:.0%} of the stars, and the unstated scatter is {scatter:g} km/s.

### Cuts on speed

Each galaxy was cut in several ways, and there are {len(cuts.distinct("galaxy"))}. A wrong declaration is \
100 km/s too high or 50 km/s too low. A fit is 3σ wrong if it is so at any of these radii, by its credible \
interval alone. A sharp cut that is declared rightly draws no warning. The figures in brackets are for \
blurred cuts.

![The shift of the mass by cuts on speed](error_budget_cuts.png)

{by_cut}

### Tables with no fault

{by_guard}

## direct

The direct method on {origin}. A shift is the mean change of the median M(<r) from the clean \
fit of the same stars. For flattening, it is the change from the truth.

![The shift of the mass by each effect](error_budget.png)

{by_effect}"""
write_report(work.figures / "error_budget.md", "The error budget", report, "12", quick)

# %% [markdown]
# ### The check
#
# These must hold at any size. With `df`, no contaminant, cut or wrong calibration may shift the mass by more
# than its statistical error on average, or twice that for the one galaxy of a quick run. Each contaminant's
# share must be found to a third of itself. Most cuts that were not declared must be named. Unstated scatter
# is only partly corrected, so we ask that it be named in at least half the fits. With `direct`, modelling the
# reflex must remove most of what it adds in the outer halo.

# %%
corrected = {fault: by_df.where(fault=fault) for fault in faults} | {"cuts on speed": cuts}
scattered = corrected.pop("unstated scatter")
assert scattered.warned("vlos_scatter") >= len(scattered) / 2, "df misses most of the unstated scatter."
for fault, fits in corrected.items():
    allowed = (fits.half_width() / (1 + fits.array("error"))).mean(axis=0) * (2 if quick else 1)
    assert np.all(np.abs(shifts(fits)[1].mean(axis=0)) < allowed), f"df does not cope with: {fault}."
for fault, name in {"thick disc": "disc_share", "blue stragglers": "wrong_distance_share"}.items():
    assert abs(np.mean(by_df.where(fault=fault)[name]) - share) < max(share / 3, 0.02), f"{name} is wrong."
assert np.mean(cuts["named"][cuts["declared"] != "rightly"]) > 0.5, "df misses most cuts on speed."
ignored = np.abs(cases["reflex", "sphere", "none"].between(50, 100).array("shift")).mean()
modelled = np.abs(cases["reflex", "sphere", "--reflex"].between(50, 100).array("shift")).mean()
assert modelled < ignored / 2, "--reflex should remove the bias that the reflex causes."
print("df copes with each fault, and direct with the reflex.")

# %% [markdown]
# ## The answer
#
# `df` needs no flag for any of these faults. It finds contaminants and a wrong calibration at almost no cost.
# It finds a cut too, but cannot restore the stars that were lost, so its errors grow. Unstated scatter is the
# fault that it sees least well: part of it passes for a heavier galaxy, so correct pulsating stars'
# velocities before you fit them.
#
# With `direct`, heed the warnings. Motions and misplaced stars have a flag that corrects them. A zero point
# and flattening have none, and are part of the systematic error.
#
# ## Things to try
#
# - Set `share = 0.3`. Which contaminant costs more of the precision?
# - Set `speed_limits = [250.0, 280.0]`. How much of the halo can be cut away before the fit is refused?
# - Set `scatter = 30.0`. Does the fit still notice, and how far does the mass move?
