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
m12b = ""  # folder of the Latte galaxy m12b; empty leaves it out
name = "galaxy_radial"  # the mock to fit: a model of notebook 01, or a galaxy of notebook 02
knots = []  # [first, last, number], in kpc; empty means the paper's for this mock
span = []  # [inner, outer]: only particles at these radii are used, in kpc; empty means as in the paper

# %%
import numpy as np

from nimble_lib.mocks import load_mock
from nimble_lib.paper import Trial
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine, latte=latte, m12b=m12b)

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
# difficulty is that the derivative amplifies noise, so we need smooth curves.
#
# ### The knots
#
# The curves are cubic splines in $s = \ln r$, joined at evenly spaced **knots**. They are *natural* splines:
# they have no curvature at the end knots, and continue as straight lines beyond them. Such a spline is a sum
# $f(s) = \sum_j a_j B_j(s)$, in which $a_j$ is its value at knot $j$.
#
# We take the paper's knots. For its Figure 3 the paper first removes the particles beyond the end knots. For
# Figures 4 and 5 it keeps them all.

# %%
mock = load_mock(work.need(f"mocks/{name}.h5"))
if name.startswith("halo_"):  # Figure 3
    paper_choice = {"knots": (1, 70, 6), "span": (1, 70), "shown": (1, 70)}
elif name.startswith("galaxy_"):  # Figure 4
    paper_choice = {"knots": (5, 80, 6), "span": None, "shown": (5, 80)}
else:  # Figure 5
    paper_choice = {"knots": (5, 80, 5), "span": None, "shown": (5, 100)}
knots = tuple(knots) or paper_choice["knots"]
span = tuple(span) or paper_choice["span"]
shown = paper_choice["shown"]

particles = mock.tracers
if span:
    particles = particles.select((particles.radius >= span[0]) & (particles.radius <= span[1]))
beyond = np.mean((particles.radius < knots[0]) | (particles.radius > knots[1]))
print(f"{knots[2]} knots from {knots[0]} to {knots[1]} kpc; {beyond:.0%} of the particles lie beyond them")

# %% [markdown]
# ### Two kinds of fit
#
# The paper takes two routines from the dynamics package Agama (Vasiliev 2019). Both penalise a curve's
# roughness, $R = \int (d^2 f / ds^2)^2 \, ds$, with a weight $\lambda$.
#
# **The velocities** are fitted by regression. For each of $y = v_r^2$, $v_\theta^2$ and $v_\phi^2$ we
# minimise
#
# $$
# \sum_i \big(y_i - f(s_i)\big)^2 + \lambda R .
# $$
#
# Every particle counts, including those beyond the end knots.
#
# **The density** is fitted by maximum likelihood. If the number of particles per unit $s$ is $e^f$, which is
# $4 \pi r^3 \rho$, we maximise
#
# $$
# \sum_i f(s_i) - \int e^{f} ds - \tfrac{1}{2} \lambda R .
# $$
#
# The sum and the integral both stop at the end knots, so particles beyond them are ignored. There is a single
# maximum, which Newton's method finds.
#
# Each $\lambda$ is chosen by cross-validation: it is the value that best predicts each particle from all the
# others. This needs no refitting, because the trace of a product of two matrices estimates how much better
# the particles are predicted when they are included in the fit.

# %% [markdown] tags=["illustration"]
# Here is the whole estimator. Its last lines are the Jeans equation, with the pressure's slope written out.

# %% tags=["illustration"]
from scipy.interpolate import CubicSpline

from nimble_lib.core import G


def jeans_mass(particles, knots, radius):
    grid = np.log(np.geomspace(*knots))
    spline = CubicSpline(grid, np.eye(len(grid)), bc_type="natural")  # spline(s)[:, j] is B_j(s)
    step = np.ptp(grid) / 1000
    fine = np.arange(grid[0] + step / 2, grid[-1], step)  # midpoints, for the integrals
    nodes = spline(fine)
    roughness = step * spline(fine, 2).T @ spline(fine, 2)

    def basis(s):  # it is straight beyond the end knots
        inside = s.clip(grid[0], grid[-1])
        return spline(inside) + (s - inside)[:, None] * spline(inside, 1)

    def regression(penalty, B, y):
        inverse = np.linalg.inv(B.T @ B + penalty * roughness)
        a = inverse @ (y @ B)
        return np.sum((y - B @ a) ** 2) / (len(y) - np.trace(B.T @ B @ inverse)) ** 2, a

    def log_density(penalty, B, totals):
        a = np.full(len(grid), np.log(len(B)))
        for _ in range(20):
            expected = step * np.exp(nodes @ a)
            hessian = nodes.T * expected @ nodes + penalty * roughness
            a = a + np.linalg.solve(hessian, totals - expected @ nodes - penalty * roughness @ a)
        return np.trace(np.linalg.solve(hessian, B.T @ B)) - totals @ a + expected.sum(), a

    def cross_validated(fit, *data):  # each fit returns its cost and its coefficients
        return min((fit(penalty, *data) for penalty in np.geomspace(1e-2, 1e6, 161)), key=lambda f: f[0])[1]

    s = np.log(particles.radius)
    counted = basis(s[(s >= grid[0]) & (s <= grid[-1])])
    number = cross_validated(log_density, counted, counted.sum(axis=0))
    radial, polar, azimuthal = (
        cross_validated(regression, basis(s), v**2) for v in particles.spherical_velocity()
    )
    value = basis(np.log(radius))
    slope = spline(np.log(radius).clip(grid[0], grid[-1]), 1)
    pressure_term = (value @ radial) * (slope @ number - 3) + slope @ radial
    return -radius / G * (pressure_term + value @ (2 * radial - polar - azimuthal))


# %% [markdown]
# ### The mass, and its credible interval
#
# The library's `ErrorFreeFit` does the same, and also allows for weights and finds the uncertainty. Another
# sample would give other coefficients. Their covariance is the "sandwich" $H^{-1} V H^{-1}$, where $H$ is the
# Hessian of what we optimised, and $V$ is the covariance of its gradient, summed over the particles. We draw
# coefficients from that Gaussian, and put each draw through the Jeans equation.
#
# This **formal** interval includes the sampling noise, but not the errors due to flattening or streams.
# `nimble_lib.fit` widens it by a spatial jackknife, but every interval in this notebook is the formal one. A
# `Trial` is a fit together with the mock that it came from.

# %%
from nimble_lib.estimators import ErrorFreeFit, Settings


def save(splines, limits, stem):
    trial = Trial.of_splines(mock, splines, limits, work.rng(f"fits/{stem}.h5"))
    trial.save(work.product(f"fits/{stem}.h5"))
    return trial


fit = ErrorFreeFit(mock.tracers, Settings("paper", knots), span)
trial = save(fit.tracer_fit, shown, name)
radius = np.geomspace(max(5, shown[0]), shown[1], 50)
mass = np.median(trial.profile.mass_at(radius), axis=0)
for r, fitted in zip(radius[12::12], mass[12::12], strict=True):
    print(f"M(<{r:.0f} kpc) = {fitted:.1e} Msun, and the truth is {mock.true_mass(r):.1e}")

# %% [markdown] tags=["illustration"]
# The two versions must agree. Below are the basis functions, with the knots dotted, and then the fits over
# the particles themselves. We put the particles in shells only to draw them.

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.paper import shell_profiles
from nimble_lib.plots import log_radius_axis, use_style

assert np.allclose(jeans_mass(particles, knots, radius), mass, rtol=0.01)

use_style()
basis = fit.tracer_fit.basis
shells, counted = shell_profiles(particles)
curves = fit.tracer_fit.profiles(fit.tracer_fit.coefficients[None], np.log(shells))
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3.2))
left.plot(radius, basis(np.log(radius)))
left.vlines(np.exp(basis.knots), 0, 1, color="0.5", linestyle=":")
middle.plot(shells, shells**3 * counted["density"], "C0.", shells, shells**3 * curves["density"][0], "C0")
right.plot(shells, np.sqrt(counted["radial"]), "C2.", shells, np.sqrt(counted["tangential"]), "C0.")
right.plot(shells, curves["sigma_r"][0], "C2", label="radial")
right.plot(shells, curves["sigma_t"][0], "C0", label="each tangential")
right.legend()
for axes, label in zip(figure.axes, ("$B_j$", r"$r^3 \rho$", "RMS velocity [km/s]"), strict=True):
    log_radius_axis(axes, (4.7, 105))
    axes.set_ylabel(label)
plt.show()

# %% [markdown]
# ### Agama's own routines
#
# With `engine = "agama"` we also call the two routines that the paper did, on the same particles. Their mass
# must agree with ours to 1%. Without Agama, the library's tests compare with its stored output.

# %%
if engine == "agama":
    import agama

    from nimble_lib.core import G

    grid = fit.tracer_fit.basis.knots
    points = np.log(particles.radius)
    number = agama.splineLogDensity(grid, points)
    radial, polar, azimuthal = (
        agama.splineApprox(grid, points, v**2) for v in particles.spherical_velocity()
    )
    s = np.log(np.geomspace(*shown, 100))
    by_agama = -np.exp(s) / G * (radial(s) * (number(s, 1) - 1) + radial(s, 1) - polar(s) - azimuthal(s))
    ours = fit.tracer_fit.profiles(fit.tracer_fit.coefficients[None], s)["mass"][0]
    difference = np.abs(ours / by_agama - 1).max()
    print(f"The masses differ by at most {difference:.2%}.")
    assert difference < 0.01 or quick, "Our estimator does not agree with Agama's routines."

# %% [markdown]
# ### The alternative, and the paper's variants
#
# The paper names an "equally valid alternative", which its appendix describes. It fits the density of the
# particles three times, with the weights $1$, $v_r^2$ and $v_\theta^2 + v_\phi^2$. This gives the number
# density and the densities of radial and tangential kinetic energy. The ratios of those are the mean squared
# velocities. `ErrorFreeFit` has made that fit too, from the particles between the end knots.
#
# A cosmological mock gets three more fits, which the paper describes only in words. One reaches 200 kpc, and
# two use other cuts in metallicity. Notebook 06 judges them.
#
# The sample of m12b has no metallicities, so its tracers include the old stars of its bulge. They lie inside
# the first knot, where the regression is a straight line that cannot follow them, and they are so many that
# they bend the curve further out. To measure that, we also fit m12b without them.

# %%
alternative = save(fit.splines, shown, f"kinetic_energy/{name}")
if name in work.all_galaxies:
    far = ErrorFreeFit(mock.tracers, Settings("paper", (5, 100, 5)))
    save(far.tracer_fit, (5, 200), f"to_200_kpc/{name}")
if mock.has_metallicities:
    for label, metallicity in (("metal_rich", -1.0), ("metal_poor", -2.0)):
        other = ErrorFreeFit(mock.tracers_below(metallicity), Settings("paper", knots), span)
        save(other.tracer_fit, shown, f"{label}/{name}")
elif name in work.all_galaxies:
    other = ErrorFreeFit(mock.tracers, Settings("paper", knots), span=(knots[0], np.inf))
    save(other.tracer_fit, shown, f"no_bulge/{name}")

# %% tags=["illustration"]
from nimble_lib.plots import draw_mass

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5))
for each, colour, label in ((trial, "C1", "regression"), (alternative, "C0", "kinetic energy")):
    draw_mass(left, right, each.profile, mock.true_mass, shown, colour, label, truth_colour="black")
left.set_xlabel(right.get_xlabel())
left.legend(title="dashed: the truth")
plt.show()

# %% [markdown] tags=["illustration"]
# The two estimates agree at intermediate radii, and diverge towards the end knots. A slope is least certain
# at an end knot, where only the particles on one side steady it. The regression's natural splines are stiffer
# there, which lowers the noise, but biases the mass if the true profiles still bend. Nothing makes either
# mass rise with radius, or even be positive.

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
mocks = {each: load_mock(work.need(f"mocks/{each}.h5")) for each in (*MODELS, *work.all_galaxies)}
trials = {each: Trial.load(mocks[each], work.need(f"fits/{each}.h5")) for each in mocks}
COLOURS = ("C3", "C1", "C2")  # nearest to the paper's purple, orange and teal
built_with = f"equilibrium models built with {mocks['halo_q1.0'].origin}; formal 68% intervals"


def plot_masses(names, limits, claimed, bound, truth_colour=None):
    """The mass above its error. Dotted lines mark the paper's `bound`, in %, at the `claimed` radii."""
    figure, (masses, errors) = plt.subplots(2, figsize=(6, 6), sharex=True, height_ratios=(2, 1.3))
    for each, colour in zip(names, COLOURS, strict=False):
        truth = mocks[each].true_mass
        draw_mass(masses, errors, trials[each].profile, truth, limits, colour, mocks[each].name, truth_colour)
    errors.hlines([-bound, bound], *claimed, color="0.2", linestyle=":", linewidth=1.2)
    log_radius_axis(errors, limits)
    masses.set_yscale("log")
    masses.plot([], [], "--", color="0.2", label="true mass")
    masses.plot([], [], ":", color="0.2", linewidth=1.2, label=f"the paper's ±{bound}%")
    masses.legend(loc="lower right")
    return figure


# %% [markdown]
# ### Figure 3: flattened halos
#
# These halos are in equilibrium, but only the first is round. Within a few kpc there are few particles, and
# the errors are large. To show these errors in full, the axis of the lower panels is logarithmic beyond ±10%.

# %%
figure = plot_masses([f"halo_q{q}" for q in (1.0, 0.8, 0.6)], limits=(1, 70), claimed=(5, 70), bound=4)
errors = figure.axes[1]
errors.set_yscale("symlog", linthresh=10, linscale=1.5)
errors.yaxis.set_major_locator(plt.FixedLocator([-100, -30, -10, -4, 0, 4, 10, 30, 100]))
errors.yaxis.set_major_formatter(lambda tick, _: f"{tick:g}".replace("-", "−"))
work.figure(figure, "fig3_halo_alone", origin=built_with)
plt.show()

# %% [markdown]
# ### Figure 4: a halo, a disc and a bulge
#
# Now the halo is round but the gravity is not. In the second model disc stars have slipped into the tracers,
# and in the third the orbits grow more radial outwards. The equation uses the full $\overline{v_\phi^2}$, not
# the dispersion about the mean, so it counts the disc stars' rotation as support against gravity. The three
# models have the same true mass.

# %%
discs = [f"galaxy_{kind}" for kind in ("plain", "disc_stars", "radial")]
figure = plot_masses(discs, limits=(5, 80), claimed=(10, 80), bound=10, truth_colour="0.2")
work.figure(figure, "fig4_halo_disc_bulge", origin=built_with)
plt.show()

# %% [markdown]
# ### Figure 5: halos that are still being built
#
# The tracers are the old, metal-poor stars of notebook 02, with their streams and shells. Beyond the last
# knot, at 80 kpc, the splines are extrapolated. Notebook 06 draws the same for the Latte galaxy m12b.

# %%
figure = plot_masses(work.galaxies, limits=(5, 100), claimed=(5, 100), bound=15)
origin = describe_origin([mocks[each] for each in work.galaxies])
work.figure(figure, "fig5_cosmological", origin=f"{origin}; formal 68% intervals")
plt.show()

# %% [markdown]
# ### A check: is the mass right on average?
#
# The error at one radius is noisy, but its mean from 10 to 70 kpc is not, even in a quick run. We allow 5%
# for the equilibrium models and the paper's 15% for the cosmological ones, plus three times the noise. A
# wrong sign, factor or unit in the Jeans equation is far outside that.

# %%
print("mock                 mean error   noise   largest error")
for each, result in trials.items():
    error, noise = result.offset((10, 70))
    print(f"{each:20} {error:+z10.0%} {noise:7.0%} {result.worst((10, 70)):15.0%}")
    allowed = 0.05 if each in MODELS else 0.15
    assert abs(error) < allowed + 3 * noise < 0.3, f"The Jeans mass of {each} is wrong."

# %% [markdown]
# With perfect data, the spherical equation tolerates a good deal of flattening. It does less well with debris
# that has not yet mixed, and there the error outgrows the formal interval. Notebook 06 compares these fits
# with each number in the paper. Before that, notebooks 04 and 05 add a survey's selection and errors.
#
# ## Things to try
#
# - Set `knots = [5, 80, 12]`. The curves can follow more detail, and more of the noise.
# - Set `span = [5, 80]`. Which of the fitted curves change when the particles beyond the knots are removed?
# - Set `name = "stream"`. How far does one heavy stream take the mass from the truth?
