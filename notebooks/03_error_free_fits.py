# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 03 Error-free fits
#
# Suppose that we knew the position and velocity of every tracer exactly. How well does the spherical Jeans
# equation then weigh a galaxy that is flattened, or has a disc, or is not in equilibrium?
#
# This follows the paper's sections 2.1, 4.1 and 4.2, and its appendix A.
#
# **Reads** the mocks of notebooks 01 and 02. **Writes** `fits/<mock>.h5`, variants of those fits in
# folders beside them, and Figures 3, 4 and 5. **Takes** a few seconds for each mock.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # what builds the equilibrium mocks: "galpy" or "agama"
latte = ""  # folder of Latte snapshots; empty means the stand-ins
name = "galaxy_radial"  # the mock to fit: a model of notebook 01, or a galaxy of notebook 02
knots = []  # [first, last, number], in kpc; empty means the paper's for this mock
span = []  # [inner, outer]: the particles that enter, in kpc; empty means as in the paper

# %%
import numpy as np

from nimble_lib.mocks import load_mock
from nimble_lib.paper import Trial
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine, latte=latte)

# %% [markdown] tags=["compute"]
# ## Part 1: one fit
#
# ### The equation
#
# In a steady, spherical system, the pressure of the tracers' motions holds them up against gravity. Solved
# for the mass, that balance is the Jeans equation (the paper's equations 1 and 2):
#
# $$
# M(\lt r) = -\frac{r \, \overline{v_r^2}}{G}
#            \left( \frac{d \ln (\rho \overline{v_r^2})}{d \ln r} + 2 \beta \right),
# \qquad
# \beta = 1 - \frac{\overline{v_\theta^2} + \overline{v_\phi^2}}{2 \, \overline{v_r^2}} .
# $$
#
# Here $\rho$ is the tracers' number density, and $\rho \overline{v_r^2}$ their radial pressure. The
# anisotropy $\beta$ is 0 for random orbits and 1 for purely radial ones. All of this can be measured. The
# difficulty is the derivative, which turns small noise into large, so we need smooth curves.
#
# ### Two choices
#
# The curves are cubic splines in $s = \ln r$, joined at evenly spaced **knots**. We take the paper's knots.
#
# The **span** says which particles enter, and here too we follow the paper. For its Figure 3 it removes those
# beyond the knots. For Figures 4 and 5 it speaks of no cut, and continues each spline as a straight line
# beyond its end knots. Particles that do not follow that line then bend the fit where it matters. We measure
# this below.

# %%
source = work.need(f"mocks/{name}.h5")
mock = load_mock(source)
if name.startswith("halo_"):  # Figure 3
    paper_knots, paper_span, shown = (1, 70, 6), (1, 70), (1, 70)
elif name.startswith("galaxy_"):  # Figure 4
    paper_knots, paper_span, shown = (5, 80, 6), (0, np.inf), (5, 80)
else:  # Figure 5
    paper_knots, paper_span, shown = (5, 80, 5), (0, np.inf), (5, 100)
knots, span = tuple(knots or paper_knots), tuple(span or paper_span)
beyond = np.mean((mock.tracers.radius < knots[0]) | (mock.tracers.radius > knots[1]))
print(f"{knots[2]} knots from {knots[0]} to {knots[1]} kpc; {beyond:.0%} of the particles lie beyond them")

# %% [markdown]
# ### Three splines
#
# Count the particles along $s$ three times, with the weights $m = 1$, $v_r^2$ and $v_\theta^2 + v_\phi^2$
# (each times the particle's own weight, if it has one). The logarithms of those three distributions are
#
# $$
# f_1 = \ln 4 \pi r^3 \rho, \qquad f_r = f_1 + \ln \overline{v_r^2}, \qquad
# f_t = f_1 + \ln \left( \overline{v_\theta^2} + \overline{v_\phi^2} \right).
# $$
#
# Each is written as a sum of B-splines, $f(s) = \sum_j a_j B_j(s)$, whose coefficients maximise
#
# $$
# \sum_i m_i f(s_i) - \int e^{f} ds - \lambda \int \left( \frac{d^2 f}{ds^2} \right)^2 ds .
# $$
#
# The first two terms are the likelihood of points scattered with density $e^f$. The third penalises bends,
# and $\lambda$ is chosen by cross-validation: it is the value that best predicts each particle from all the
# others. There is a single maximum, which Newton's method finds in a few steps.

# %%
from nimble_lib.estimators import ErrorFreeFit, Settings

fit = ErrorFreeFit(mock.tracers, Settings("paper", knots), span)
basis = fit.splines.basis  # basis(s) is B_j(s), and basis.slope(s) its derivative
a_number, a_radial, a_tangential = fit.splines.coefficients.reshape(3, -1)

radius = np.geomspace(*shown, 100)
s = np.log(radius)
f_number, f_radial, f_tangential = basis(s) @ a_number, basis(s) @ a_radial, basis(s) @ a_tangential

# %% [markdown] tags=["illustration"]
# On the left are the $B_j$, with the knots dotted. The other panels show the fits over the particles
# themselves, which are put in bins only to be drawn. Far out the counts fall away from the straight line.

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style

use_style()
bins = np.exp(fit.moments.s.reshape(32, -1).mean(axis=1))
count, radial_sum, tangential_sum = fit.moments.sums.reshape(32, -1, 3).sum(axis=1).T
count[count == 0] = np.nan
curves = np.exp(fit.splines.curves(fit.splines.coefficients[None], np.log(bins))[:, 0])

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.2))
left.plot(radius, basis(s))
left.vlines(np.exp(basis.knots), 0, 1, color="0.5", linestyle=":")
middle.loglog(bins, count / np.log(bins[1] / bins[0]), "C0.", bins, curves[0], "C0")
right.semilogx(bins, np.sqrt(radial_sum / count), "C2.", bins, np.sqrt(tangential_sum / count / 2), "C0.")
right.plot(bins, np.sqrt(curves[1] / curves[0]), "C2", label="radial")
right.plot(bins, np.sqrt(curves[2] / curves[0] / 2), "C0", label="each tangential")
right.legend()
log_radius_axis(left, shown)
for axes, label in zip(figure.axes, ("$B_j$", r"$dN / d \ln r$", "RMS velocity [km/s]"), strict=True):
    axes.set(xlabel="$r$ [kpc]", ylabel=label)
plt.show()

# %% [markdown]
# ### The mass
#
# Every term of the Jeans equation now follows from the three curves. The pressure is
# $\rho \overline{v_r^2} = e^{f_r} / (4 \pi r^3)$, so its slope is $df_r/ds - 3$, and a spline's derivative is
# exact. Nothing makes this mass rise with radius, or even be positive. If it is not, we show it as it is.

# %%
from nimble_lib.core import G

radial_moment = np.exp(f_radial - f_number)
beta = 1 - np.exp(f_tangential - f_radial) / 2
pressure_slope = basis.slope(s) @ a_radial - 3
mass = -radius * radial_moment / G * (pressure_slope + 2 * beta)

for i in (25, 50, 75):
    print(
        f"r = {radius[i]:4.1f} kpc: pressure slope {pressure_slope[i]:.1f}, beta {beta[i]:.1f}, "
        f"mass {mass[i]:.1e} Msun (truth {mock.true_mass(radius[i]):.1e})"
    )

# %% [markdown]
# ### The credible interval
#
# Another sample would give other coefficients. Their covariance is the "sandwich" $H^{-1} V H^{-1}$, where
# $H$ is the Hessian of what we maximised, and $V$ the covariance of its gradient, summed over the
# particles. It covers all three splines at once, since they share their particles. We draw coefficients from
# that Gaussian, and put each draw through the Jeans equation. This **formal** interval holds the noise of
# sampling, and nothing else: it knows nothing of flattening or of streams. `nimble_lib.fit` widens it by a
# spatial jackknife, but every interval in this notebook is the formal one.

# %%
from nimble_lib.paper import estimate_over, save_fit


def save(fit, limits, stem, draws=None, natural_ends=False):
    estimate = estimate_over(fit, limits, work.rng(f"fits/{stem}.h5"), draws, natural_ends)
    save_fit(fit, estimate, source, work.product(f"fits/{stem}.h5"))
    return Trial(mock, estimate.profile)


trial = save(fit, shown, name)

# %% [markdown]
# ### Variants
#
# The cosmological mocks get three more fits that the paper describes only in words: one that reaches 200 kpc,
# and two with other cuts in metallicity. Then each fit is repeated with one thing changed, so that
# notebook 06 can tell why a claim is missed.
#
# | variant | for | what changes |
# | --- | --- | --- |
# | `cut` | Figures 4 and 5 | Our improvement: only the particles within the radii shown enter. |
# | `outer_cut` | Figures 4 and 5 | Only the particles beyond those radii are dropped. |
# | `short_tail` | Figures 4 and 5 | The tracers end at twice the last knot's radius. |
# | `more_knots` | Figures 4 and 5 | The same particles, and knots that go on as far as they do. |
# | `extra_knot` | Figure 3 | One more knot, with its particles, since a slope is least sure at the end. |
# | `natural_ends` | all | No curvature at the end knots, which leaves two coefficients fewer. |
#
# The last is there because the paper's appendix can be read both ways. It says that the curvature at the ends
# is free, as ours is, but it counts the parameters of a natural spline.

# %%
samples = {name: (mock.tracers, knots, shown)}  # the particles, knots and reported radii of each
if name in work.galaxies:
    samples[f"to_200_kpc/{name}"] = mock.tracers, (5, 100, 5), (5, 200)
    samples[f"metal_rich/{name}"] = mock.tracers_below(-1.0), knots, shown
    samples[f"metal_poor/{name}"] = mock.tracers_below(-2.0), knots, shown


def variants(particles, knots, limits):
    """The knots and the span of each variant, by name."""
    first, last, number = knots
    step = (last / first) ** (1 / (number - 1))
    if name.startswith("halo_"):
        return {"extra_knot": ((first, last * step, number + 1), (span[0], last * step))}
    nearest, farthest = np.quantile(particles.radius, [0.001, 0.999])
    inward, outward = (max(int(np.log(x) / np.log(step)), 0) for x in (first / nearest, farthest / last))
    return {
        "cut": (knots, limits),
        "outer_cut": (knots, (span[0], limits[1])),
        "short_tail": (knots, (span[0], 2 * last)),
        "more_knots": ((first / step**inward, last * step**outward, number + inward + outward), span),
    }


# %% [markdown]
# Each sample is fitted by the paper's recipe, with natural ends, and under each variant. Each fit takes a
# small part of a second, because the particles enter only through their sums in thin shells.

# %%
others = {}
for stem, (particles, its_knots, limits) in samples.items():
    plain = ErrorFreeFit(particles, Settings("paper", its_knots), span)
    if stem != name:  # which is saved already, with all its draws
        save(plain, limits, stem, draws=400)
    save(plain, limits, f"natural_ends/{stem}", draws=400, natural_ends=True)
    for variant, (these_knots, this_span) in variants(particles, its_knots, limits).items():
        other = ErrorFreeFit(particles, Settings("paper", these_knots), this_span)
        others[f"{variant}/{stem}"] = save(other, limits, f"{variant}/{stem}", draws=400)
print(f"{len(others) + 2 * len(samples) - 1} more fits")

# %% tags=["illustration"]
from nimble_lib.plots import draw_mass

compared = {
    "the paper's recipe": trial,
    "our cut": others.get(f"cut/{name}"),
    "more knots": others.get(f"more_knots/{name}") or others[f"extra_knot/{name}"],
}
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5))
for colour, (label, each) in zip(("C1", "C0", "C2"), compared.items(), strict=True):
    if each:
        draw_mass(left, right, each.profile, mock.true_mass, shown, colour, label, truth_colour="black")
left.set_xlabel(right.get_xlabel())
left.legend(title="dashed: the truth")
plt.show()

# %% [markdown] tags=["illustration"]
# By the paper's recipe the mass swings about the truth: too low from 45 to 70 kpc, and too high at the last
# knot. The straight line has to pass through the far particles, and the spline bends to meet it. With the
# same particles and no extrapolation, the swing is gone. A narrow interval does not prove an answer.

# %% [markdown] tags=["gather"]
# ## Part 2: all the mocks
#
# In each figure the truth is dashed, the estimate is solid within its formal 68% interval, and the dotted
# lines mark the accuracy that the paper claims. That claim is for the full size. A quick run has far fewer
# particles, and so larger errors.

# %%
import matplotlib.pyplot as plt

from nimble_lib.mocks import MODELS, describe_origin
from nimble_lib.plots import draw_mass, log_radius_axis, use_style

use_style()
mocks = {each: load_mock(work.need(f"mocks/{each}.h5")) for each in (*MODELS, *work.galaxies)}
recipe = {each: Trial.load(mocks[each], work.need(f"fits/{each}.h5")) for each in mocks}
with_cut = {
    each: Trial.load(mocks[each], work.need(f"fits/cut/{each}.h5"))
    for each in mocks
    if not each.startswith("halo_")
}
BOTH = {"the paper's recipe: every particle": recipe, "our cut: only particles at these radii": with_cut}
COLOURS = ("C3", "C1", "C2")  # nearest to the paper's purple, orange and teal
built_with = f"equilibrium models built with {mocks['halo_q1.0'].origin}; formal 68% intervals"

# %% [markdown]
# The three figures share one layout: the mass above, and its error in per cent below.


# %%
def plot_masses(names, columns, limits, claimed, bound, truth_colour=None):
    """A column for each set of fits. Dotted lines mark the paper's `bound`, in %, at the `claimed` radii."""
    layout = {"sharex": True, "sharey": "row", "height_ratios": (2, 1.3), "squeeze": False}
    figure, grid = plt.subplots(2, len(columns), figsize=(1.5 + 4.5 * len(columns), 6), **layout)
    for (title, trials), (masses, errors) in zip(columns.items(), grid.T, strict=True):
        for each, colour in zip(names, COLOURS, strict=False):
            truth, label = mocks[each].true_mass, mocks[each].name
            draw_mass(masses, errors, trials[each].profile, truth, limits, colour, label, truth_colour)
        errors.hlines([-bound, bound], *claimed, color="0.2", linestyle=":", linewidth=1)
        masses.set(title=title, yscale="log")
        log_radius_axis(errors, limits)
        masses.label_outer()
        errors.label_outer()
    grid[0, 0].plot([], [], "--", color="0.2", label="true mass")
    grid[0, 0].plot([], [], ":", color="0.2", linewidth=1, label=f"the paper's ±{bound}%")
    grid[0, 0].legend(loc="lower right")
    return figure


# %% [markdown]
# ### Figure 3: flattened halos
#
# These halos are in equilibrium, but only the first is round. Within a few kpc there are few particles, and
# the errors are mostly noise. So that they fit, the lower axis is logarithmic beyond ±10%.

# %%
halos = [f"halo_q{q}" for q in (1.0, 0.8, 0.6)]
figure = plot_masses(halos, {"the paper's recipe": recipe}, limits=(1, 70), claimed=(5, 70), bound=4)
figure.axes[1].set_yscale("symlog", linthresh=10, linscale=1.5)
figure.axes[1].yaxis.set(
    major_formatter="{x:g}", major_locator=plt.FixedLocator([-100, -30, -10, -4, 0, 4, 10, 30, 100])
)
work.figure(figure, "fig3_halo_alone", origin=built_with)
plt.show()

# %% [markdown]
# ### Figure 4: a halo, a disc and a bulge
#
# Now the halo is round but the gravity is not. In the second model disc stars have slipped into the tracers,
# and in the third the orbits grow more radial outwards. The equation uses the full $\overline{v_\phi^2}$, not
# the dispersion about the mean, so the disc stars' rotation is counted as the support that it is.
#
# The left column is the paper's figure, and it is the one that notebook 06 judges. Like the paper's, it falls
# too low beyond 40 kpc, though ours rises again at the last knot. The right column has the same knots, and
# our cut. The three models have one true mass, and the first two share their halo, so far out the second
# curve covers the first.

# %%
discs = [f"galaxy_{kind}" for kind in ("plain", "disc_stars", "radial")]
figure = plot_masses(discs, BOTH, limits=(5, 80), claimed=(10, 80), bound=10, truth_colour="0.2")
work.figure(figure, "fig4_halo_disc_bulge", origin=built_with)
plt.show()

# %% [markdown]
# ### Figure 5: halos that are still being built
#
# The tracers are the old, metal-poor stars of notebook 02, with their streams and shells. Many lie inside the
# first knot, so on the left the splines are bent at both ends. All three galaxies then swing at the same
# radii, as the paper notes of its own. Our cut has a price: no particle steadies the slope at the last
# radius, where the right column can be the worse.

# %%
figure = plot_masses(work.galaxies, BOTH, limits=(5, 100), claimed=(5, 100), bound=15)
origin = describe_origin([mocks[each] for each in work.galaxies])
work.figure(figure, "fig5_cosmological", origin=f"{origin}; formal 68% intervals")
plt.show()

# %% [markdown]
# ### A check: is the mass right on average?
#
# The error at one radius is noisy, but its mean from 10 to 70 kpc is not, even in a quick run. We allow 5%
# for the equilibrium models, and the paper's 15% for the cosmological ones, plus three
# times the noise. A wrong sign, factor or unit in the Jeans equation is far outside that.

# %%
print("mock                 mean error   noise   largest error   with our cut")
for each, result in recipe.items():
    error, noise = result.offset((10, 70))
    improved = f"{with_cut[each].worst((10, 70)):15.0%}" if each in with_cut else ""
    print(f"{each:20} {error:+z10.0%} {noise:7.0%} {result.worst((10, 70)):15.0%}{improved}")
for each, result in (*recipe.items(), *with_cut.items()):
    error, noise = result.offset((10, 70))
    allowed = 0.05 if each in MODELS else 0.15
    assert abs(error) < allowed + 3 * noise < 0.3, f"The Jeans mass of {each} is wrong."

# %% [markdown]
# With perfect data the spherical equation forgives a good deal of flattening. What it cannot forgive is a
# spline that is forced through particles it cannot follow, or debris that has not yet mixed. There the error
# outgrows the interval. Notebook 06 sets these fits against each number in the paper. First, notebooks 04 and
# 05 take the perfect data away.
#
# ## Things to try
#
# - Set `knots = [5, 80, 12]`. The swing shrinks, and the noise grows.
# - Set `span = [5, 80]`, which is our cut, and compare the middle panel of the splines' figure.
# - Set `name = "stream"`. Even with the cut, how far does one heavy stream take the mass from the truth?
