# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 11 Calibration
#
# A 68% credible interval should hold the truth in 68% of surveys, and the paper never tests its own. How
# accurate are the direct method of notebook 09 and the paper's on smooth halos, and how often do their
# intervals contain the truth?
#
# One fit cannot show that an interval is too narrow, since any one miss may be bad luck. So we fit many halos
# of known mass and count the misses. These halos are spherical and in equilibrium, as the methods assume. A
# fault that shows here therefore belongs to the method, and not to the galaxy.
#
# **Reads** nothing. **Writes** `evidence/calibration_<batch>.ecsv`, the figure `calibration` and
# `calibration.md`. **Takes** about a minute for each batch at full size, and seconds when quick. A quick run
# has three small mocks, enough to show the steps. The evidence itself, from `python run_all.py --calibrate`,
# is in [figures/calibration.md](../figures/calibration.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # three small mocks to a batch; False is ten at full size
batch = 0  # which batch Part 1 fits
batches = 1  # how many Part 2 reads
paper_knots = [5, 80, 5]  # the first and last in kpc, and their number: the paper's own
slope_prior = [-0.15, 0.2]  # of the direct method: the mean and 1σ of d ln v_c / d ln r; this is the default

# %%
import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)
usual_count = 2_500 if quick else 25_000  # stars in most of the surveys

# %% [markdown] tags=["compute"]
# ## Part 1: one batch of mocks
#
# Each mock has its own potential (NFW, cored or Hernquist halos with baryons, or a power law), density
# slopes, break and anisotropy, all in closed forms that owe nothing to the fitter's splines. Each is seen
# with DESI's selection and Gaia DR3's errors.
#
# The likelihood assumes Gaussian velocities, and real ones are not. So a third of the mocks are drawn from
# distribution functions $f = L^{-2\beta} g(E)$, of angular momentum $L$ and energy $E$, with radial merger
# debris amid a rounder population.
#
# Every mock is seeded by its name, so the batches can run in any order, on any number of machines. Each fit
# is scored against the true mass, and makes one row of a table.

# %%
from nimble_lib import fit
from nimble_lib.mocks import random_halo, random_mixed_halo, survey_mock
from nimble_lib.paper import Scores, score

methods = {"direct": {"slope_prior": slope_prior}, "paper": {"method": "paper", "knots": paper_knots}}
sizes = (1, 1, 0.1, 1, 1, 0.3, 1, 1, 2.4, 1)  # the mocks of one batch, in units of the usual size
radius = np.geomspace(15, 100, 13)

rows = []
for index, size in enumerate(sizes[:3] if quick else sizes, start=batch * len(sizes)):
    rng = work.rng(f"mock {index} of {usual_count} stars")
    gaussian = index % 3 != 1
    halo = random_halo(rng) if gaussian else random_mixed_halo(rng)
    catalogue = survey_mock(halo, round(size * usual_count), rng)
    labels = {"stars": len(catalogue), "velocities": "Gaussian" if gaussian else "distribution function"}
    for method, options in methods.items():
        result = fit(catalogue, survey="desi", cross_check=False, **options)
        row = score(result.profile, halo.enclosed_mass, radius, result.warnings)
        removed = result.diagnostics.get("clumps", {}).get("removed", 0) / len(catalogue)
        rows.append(labels | {"method": method, "removed": removed} | row)
Scores(rows).save(work.product(f"evidence/calibration_{batch}.ecsv"))
print(f"batch {batch}: {len(rows)} fits")

# %% [markdown] tags=["gather"]
# ## Part 2: accuracy and coverage
#
# The top row shows every mock's error, and how it falls with the number of stars. The lower panels show the
# mean error (the bias), the root mean square (RMS) error together with the quoted uncertainty, and the
# **coverage**. The coverage is the fraction of intervals that contain the truth. If a method is well
# calibrated, its solid and dotted curves coincide, and its coverage lies on the dashed lines.
#
# The interval is the statistical one, `mass_p16` to `mass_p84`. The systematic error is for real galaxies,
# which are neither round nor steady, and is not added here.

# %%
import matplotlib.pyplot as plt

from nimble_lib.paper import Scores
from nimble_lib.plots import RADIUS_LABEL, use_style

scores = Scores.load([work.data / f"evidence/calibration_{each}.ecsv" for each in range(batches)])
usual = scores.where(stars=usual_count)
radius = scores["radius"][0]
counts = sorted(set(scores["stars"]))
looks = {"paper": ("C1", "The paper's splines"), "direct": ("C0", "Direct")}
levels = (0.68, 0.95)
ticks = [20, 30, 50, 100]

use_style()
figure, ((*each, by_size), (bias, rms, coverage)) = plt.subplots(2, 3, figsize=(11.5, 6.6))
reach = 105 * np.abs(usual.array("error")).max()
for axes, (method, (colour, name)) in zip(each, looks.items(), strict=True):
    fits = usual.where(method=method)
    errors = 100 * fits.array("error")
    axes.plot(radius, errors.T, color=colour, linewidth=0.7, alpha=min(1, 0.2 + 5 / len(fits)))
    axes.set(title=f"{name}: {len(fits)} mocks of {usual_count:,} stars", ylim=(-reach, reach))
    axes.set_ylabel("error in mass [%]")

    mean = errors.mean(axis=0)
    spread = errors.std(axis=0, ddof=1) / np.sqrt(len(fits))
    bias.fill_between(radius, mean - spread, mean + spread, color=colour, alpha=0.22, linewidth=0)
    bias.plot(radius, mean, color=colour)
    rms.plot(radius, 100 * fits.rms_error(), color=colour)
    rms.plot(radius, 100 * fits.half_width().mean(axis=0), color=colour, linestyle=":")
    for level in levels:
        coverage.plot(radius, 100 * fits.holds_truth(level).mean(axis=0), color=colour)
    means = [100 * scores.where(method=method, stars=count).rms_error().mean() for count in counts]
    by_size.semilogx(counts, means, "o-", color=colour, label=name)

for axes, level in ((each[0], 0), (each[1], 0), (bias, 0), (coverage, 68), (coverage, 95)):
    axes.axhline(level, color="0.3", linestyle="--", linewidth=0.8)
for axes in (*each, bias, rms, coverage):
    axes.set(xscale="log", xlim=(15, 100), xlabel=RADIUS_LABEL, xticks=ticks, xticklabels=ticks)
    axes.set_xticks([], minor=True)
bias.set(ylabel="bias [%]", title="Mean error, and its standard error")
rms.set(ylabel="RMS error [%]", ylim=(0, None), title="Actual and claimed errors")
keys = [plt.Line2D([], [], color="0.3", linestyle=style) for style in ("-", ":")]
rms.legend(keys, ["RMS error", "half the 68% interval"], loc="upper center")
coverage.set(ylabel="coverage [%]", ylim=(0, 103), title="The 68% and 95% intervals")
by_size.set(xlabel="stars", ylabel="RMS error, mean over radius [%]", ylim=(0, None), title="All sizes")
by_size.set_xticks(counts, [f"{count:,}" for count in counts])
by_size.set_xticks([], minor=True)
by_size.legend()
origin = f"{len(scores) // 2} spherical mocks in equilibrium, with DESI's selection and Gaia DR3 errors"
work.figure(figure, "calibration", origin=origin)
plt.show()

# %% [markdown]
# ### Averaged over radius
#
# The errors of one fit are correlated between neighbouring radii, so the uncertainty of a coverage comes from
# the scatter between mocks. These halos are smooth, and satisfy the assumptions, though a third are not
# Gaussian. So a star removed as substructure is a false alarm, and so is a warning, unless it reports a
# falling mass.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import Scores, markdown_table, mean_and_error, write_report


def covered(fits, level):
    mean, error = mean_and_error(fits.holds_truth(level))
    return f"{mean:.0%}" if np.isnan(error) else f"{100 * mean:.0f} ± {error:.0%}"


groups = {f"{count:,} stars": scores.where(stars=count) for count in counts}
for kind in ("Gaussian", "distribution function"):
    groups[f"{usual_count:,} stars, {kind}"] = usual.where(velocities=kind)
rows = []
for name, group in groups.items():
    for method in ("direct", "paper"):
        fits = group.where(method=method)
        errors = f"{fits.array('error').mean():+.1%}", f"{fits.rms_error().mean():.1%}"
        removed = f"{fits['removed'].mean():.2%}" if method == "direct" else ""
        alarms = removed, sum(~fits["rises"]), fits.warned()
        rows.append([name, method, len(fits), *errors, *(covered(fits, level) for level in levels), *alarms])
header = ["mocks", "method", "fits", "bias", "RMS", "in 68% interval", "in 95% interval"]
by_group = markdown_table([*header, "stars removed as substructure", "that fall", "that warn"], rows)
Markdown(by_group)

# %% [markdown]
# ### The answer
#
# We read the answer from the mocks of the usual size. If the intervals are honest, about 68% of them hold the
# truth. The spatial jackknife can only widen an interval, so on smooth halos it makes them a little cautious.
# The coverage of the formal error shows by how much.

# %% tags=["nbval-ignore-output"]
direct = usual.where(method="direct")
paper = usual.where(method="paper")
formal = np.mean(np.abs(direct.array("error")) <= direct.array("formal"))
answer = (
    f"With {usual_count:,} stars, the direct method errs by {direct.rms_error().mean():.1%} RMS from 15 to "
    f"100 kpc, and by {direct.rms_error().max():.1%} at the worst radius. The paper's method errs by "
    f"{paper.rms_error().mean():.1%}. The direct method's 68% intervals hold the truth "
    f"{covered(direct, 0.68)} of the time, or {formal:.0%} before the spatial jackknife widens them. "
    f"Its 95% intervals hold it {covered(direct, 0.95)} of the time."
)
Markdown(answer)

# %% [markdown]
# `calibration.md` holds that answer, the table, and the figure's curves as numbers.

# %%
header = ["r [kpc]"]
columns = [[f"{r:.0f}" for r in radius]]
for method in ("direct", "paper"):
    fits = usual.where(method=method)
    header += [f"{method}: bias", "RMS", "in 68% interval", "in 95% interval"]
    columns.append([f"{x:+.1%}" for x in fits.array("error").mean(axis=0)])
    columns.append([f"{x:.1%}" for x in fits.rms_error()])
    columns += [[f"{x:.0%}" for x in fits.holds_truth(level).mean(axis=0)] for level in levels]

report = f"""These are {origin}. Of those, {len(direct)} have \
{usual_count:,} stars. Errors are those of the median M(<r). Intervals leave out the systematic error. \
The paper's method has {paper_knots[2]} knots.

{answer}

## Against radius, with {usual_count:,} stars

![Bias, RMS error and coverage](calibration.png)

{markdown_table(header, np.transpose(columns)[::2])}

## Averaged from 15 to 100 kpc

A fit "falls" if its median or its 68% interval does so at any reported radius. The mocks are smooth.

{by_group}"""
write_report(work.figures / "calibration.md", "Calibration on smooth halos", report, "11", quick)

# %% [markdown]
# ### The check
#
# Three conditions must hold in a run of any size. No fitted mass may be five standard errors from the truth.
# The direct method must be more accurate than the paper's. The search for substructure must remove almost no
# stars from a smooth halo. We use the formal error here. A wrong model makes patches of sky disagree, so the
# spatial jackknife would widen the interval and hide the fault.

# %%
direct = scores.where(method="direct")
deviation = direct.array("error") / direct.array("formal")
assert np.all(np.abs(deviation) < 5), "A mock is far from its truth."
assert direct.rms_error().mean() < scores.where(method="paper").rms_error().mean(), "The paper's method wins."
assert direct["removed"].mean() < 0.01, "Over 1% of the stars of smooth halos were taken for substructure."
print("The direct masses agree with the truth, beat the paper's, and keep their stars.")

# %% [markdown]
# This is how well a smooth, spherical halo can be weighed. Notebooks 12 and 13 show how much a real one adds
# to the error, and with tens of thousands of stars that part is the larger.
#
# ## Things to try
#
# - Set `paper_knots = [5, 80, 3]`. Fewer knots lower the paper method's noise. What happens to its coverage?
# - Set `slope_prior = [0, 0.02]`, which insists on a flat rotation curve. Where does the bias appear?
# - Set `quick = False`, and watch the errors fall with the number of stars.
