# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 09 The direct method
#
# The paper finds the mass by differentiating two noisy curves, so its masses wiggle, and may even fall with
# radius. Can the mass itself be modelled, so that nothing is differentiated?
#
# **Reads** and **writes** nothing. **Takes** about ten seconds.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # a small survey; False is full size
half_width = 0.8  # of each window, in ln r
bump_radius = 50.0  # kpc: where a bump is added to the circular velocity
slope_prior = [-0.15, 0.2]  # the mean and 1σ of d ln v_c / d ln r at 25 kpc; this is the default

# %%
import matplotlib.pyplot as plt
import numpy as np

from nimble_lib import fit
from nimble_lib.core import G
from nimble_lib.mocks import SphericalHalo, survey_mock
from nimble_lib.pipeline import Workspace
from nimble_lib.plots import RADIUS_LABEL, draw_band, use_style

work = Workspace(out_dir, quick)
use_style()

# %% [markdown] tags=["gather"]
# ## The idea
#
# With $s = \ln r$, and the circular velocity $v_c^2 = GM(\lt r)/r$, the spherical Jeans equation is
#
# $$
# \frac{1}{\rho} \frac{d (\rho \sigma_r^2)}{ds} + 2 \beta \sigma_r^2 = -v_c^2 .
# $$
#
# The paper fits the tracers' density $\rho$ and their dispersions, and differentiates. A derivative magnifies
# noise, and nothing stops the mass from falling with radius, which would take a negative density of matter.
# The direct method turns this round: $\ln v_c$ is the spline, and the data are only ever summed or
# integrated.

# %% [markdown]
# ## Without errors: integrate by parts
#
# Multiply the equation by the number of stars per unit $s$, which is $4 \pi r^3 \rho$, and by any window
# $w(s)$ that vanishes at both its ends. Integrating by parts moves the derivative from the data to the
# window, and an integral over $\rho$ is a sum over stars:
#
# $$
# \sum_\mathrm{stars} \left[ v_r^2 \left( w + \frac{dw}{ds} \right) + (v_\theta^2 + v_\phi^2) w \right]
# = \sum_\mathrm{stars} w v_c^2(r) \quad \text{on average.}
# $$
#
# This is the virial theorem for one shell. The density has gone. Dividing the left side by $\sum w$ gives the
# mean $v_c^2$ under the window.

# %%
halo = SphericalHalo()  # like the Milky Way: an NFW halo with a disc and a bulge
stars = halo.sample(30_000, work.rng("windows"), radii=(3, 300))
v_r, v_theta, v_phi = stars.spherical_velocity()


def vcirc_under_window(centre):
    phase = np.pi / 2 * np.clip(np.log(stars.radius / centre) / half_width, -1, 1)
    w = np.cos(phase) ** 2
    slope = -np.pi / (2 * half_width) * np.sin(2 * phase)
    kinetic = v_r**2 * (w + slope) + (v_theta**2 + v_phi**2) * w
    return np.sqrt(kinetic.sum() / w.sum())


centres = np.array([8, 15, 30, 60, 110])
vcirc = np.array([vcirc_under_window(centre) for centre in centres])
true_vcirc = np.sqrt(G * halo.enclosed_mass(centres) / centres)
print("radius [kpc]   ", *(f"{value:5.0f}" for value in centres))
print("measured [km/s]", *(f"{value:5.0f}" for value in vcirc))
print("true [km/s]    ", *(f"{value:5.0f}" for value in true_vcirc))

# %% [markdown]
# `fit` does the same with up to a dozen overlapping B-spline windows. It finds the spline $\ln v_c(s)$ that
# balances all the sums at once, weighted by their covariance: the generalised method of moments. There are
# more sums than the spline has free parameters, so the residuals give a $\chi^2$ that tests equilibrium.

# %%
result = fit(stars)
radius = result.profile.radius
figure, axes = plt.subplots()
draw_band(axes, radius, result.profile.circular_velocity, "C0", "all the windows at once")
axes.plot(centres, vcirc, "o", color="C4", label="one window at a time")
axes.plot(radius, np.sqrt(G * halo.enclosed_mass(radius) / radius), "k--", label="truth")
axes.set(xscale="log", xlim=(5, 150), ylim=(130, 230), xlabel=RADIUS_LABEL, ylabel="$v_c$ [km/s]")
axes.legend()
plt.show()
print("χ² = {chi_squared:.0f} for {degrees_of_freedom:.0f} degrees of freedom".format(**result.diagnostics))

# %% [markdown]
# ## With errors and selection: integrate inward
#
# A survey needs the likelihood of notebook 05, which asks for $\rho$, $\sigma_r$ and $\sigma_t$ at every
# radius. So we take splines for $\ln v_c$, $\ln(\sigma_t / \sigma_r)$ and $\ln \rho$, and *solve* the Jeans
# equation for the rest:
#
# $$
# \sigma_r^2(s) = \frac{1}{F(s)} \int_s^\infty F v_c^2 ds', \qquad F = \rho \exp \int 2 \beta ds .
# $$
#
# The pressure at each radius supports the weight of all the tracers at larger radii. Below, we add a bump to
# $v_c$ and see where the dispersion feels it: only at and *inside* the bump. Conversely, the dispersion of
# the farthest stars depends on $v_c$ at radii where there are no stars at all. That is why the credible
# intervals widen at the edge of a survey.

# %%
from scipy.integrate import cumulative_trapezoid

s, step = np.linspace(np.log(5), np.log(2000), 400, retstep=True)
r = np.exp(s)
smooth = np.sqrt(G * halo.enclosed_mass(r) / r)
bumped = smooth * (1 + 0.2 * np.exp(-((np.log(r / bump_radius) / 0.25) ** 2)))
factor = halo.density(r) * np.exp(cumulative_trapezoid(2 * halo.beta(r), dx=step, initial=0))  # F

figure, (cause, effect) = plt.subplots(1, 2, figsize=(10, 3.4), sharex=True)
for label, curve in (("the halo", smooth), ("with a bump", bumped)):
    cause.plot(r, curve, label=label)
    weight_above = cumulative_trapezoid((factor * curve**2)[::-1], dx=step, initial=0)[::-1]
    effect.plot(r, np.sqrt(weight_above / factor))
cause.set(xscale="log", xlim=(5, 200), ylim=(130, 240), xlabel=RADIUS_LABEL, ylabel="$v_c$ [km/s]")
effect.set(ylim=(70, 160), xlabel=RADIUS_LABEL, ylabel=r"$\sigma_r$ [km/s]")
cause.legend()
plt.show()

# %% [markdown]
# Three priors complete the model. The slope of $\ln M$ is kept positive, so every draw of the mass rises. The
# slope of $\ln v_c$ at 25 kpc has a wide prior, from published models of the Milky Way. The curvature of each
# spline $y$ is penalised by a term like $-\frac{1}{2} \int (y'' / \tau)^2 ds$ in the log posterior. Using few
# knots would also smooth the curves, but it would understate the uncertainty. We therefore use many knots,
# and raise the allowed curvature $\tau$ if the Bayesian evidence favours it. Here are both methods on one
# mock survey.

# %%
catalogue = survey_mock(halo, 2_500 if quick else 25_000, work.rng("one survey"))
profiles = {
    "paper": fit(catalogue, survey="desi", method="paper", knots=(5, 80, 5)).profile,  # the paper's own knots
    "direct": fit(catalogue, survey="desi", slope_prior=slope_prior).profile,
}
figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharex=True, sharey=True)
for axes, (method, profile), colour in zip(panels, profiles.items(), ("C1", "C0"), strict=True):
    axes.plot(profile.radius, profile.circular_velocity[::60].T, color=colour, linewidth=0.6, alpha=0.5)
    axes.plot(r, smooth, "k--", label="truth")
    axes.set(xscale="log", xlabel=RADIUS_LABEL, title=f"draws from the {method} method")
panels[0].set(xlim=(10, 110), ylim=(100, 300), ylabel="$v_c$ [km/s]")
panels[0].legend()
plt.show()

# %% [markdown]
# A prior must not pass for a measurement. So each fit reports the fraction of its variance at each radius
# that comes from the prior. A radius counts as constrained only if the stars reach it and that fraction is
# below one half.

# %%
direct = profiles["direct"]
figure, axes = plt.subplots(figsize=(6, 2.8))
axes.semilogx(direct.radius, direct.prior_share)
axes.axvspan(*direct.constrained, color="0.9", label="constrained")
axes.set(xlabel=RADIUS_LABEL, ylabel="the prior's share", ylim=(0, 1))
axes.legend()
plt.show()

# %% [markdown]
# ## The check
#
# The windows must recover the circular velocity to 8%. This tolerance allows for their width, and for the
# small number of stars in the outermost window. In the survey, the truth must lie within four standard errors
# of the direct mass, and that error must be smaller than the paper's method gives. We use the formal error
# here. A wrong model makes patches of sky disagree, so the spatial jackknife would widen the interval and
# hide the fault.

# %%
assert np.allclose(vcirc, true_vcirc, rtol=0.08), "The windows should recover the circular velocity."
judged = centres[1:-1]
error = {name: np.interp(judged, each.radius, each.formal_error) for name, each in profiles.items()}
deviation = (direct.mass_at(judged).mean(axis=0) - halo.enclosed_mass(judged)) / error["direct"]
assert np.all(np.abs(deviation) < 4), "The direct mass is far from the truth."
assert np.all(error["direct"] < error["paper"]), "The direct method should be the more precise."
print("The windows and the survey's fit recover the mass, and the direct method is the more precise.")

# %% [markdown]
# One mock proves little. Notebook 11 tests the intervals on many, notebook 12 breaks the assumptions one at a
# time, and notebook 13 sets the method against others on galaxies with substructure.
#
# ## Things to try
#
# - Set `half_width = 0.2`. A narrow window has a steep slope, so it is as noisy as a derivative.
# - Set `bump_radius = 150`, beyond the survey. Which stars would feel it?
# - Set `slope_prior = [-0.4, 0.01]`, a firm and wrong belief. Does the check catch it?
