# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 01 Equilibrium mocks
#
# Before we trust a way of weighing the Milky Way, it must weigh galaxies whose mass we know. How do we build
# a galaxy that is in a steady state, yet is flattened or has a disc, without using the Jeans equation that we
# mean to test?
#
# The method is that of Rehemtulla, Valluri & Vasiliev (2022), "the paper" from here on, and our numbered
# figures are versions of theirs. It gets the mass from the density and velocities of **tracers**, the stars
# that we observe, through the Jeans equation of notebook 03.
#
# The paper (its section 3.1) has eight such models. Five are a halo alone, with axis ratios $q$ from 1.0 to
# 0.6. Three have a halo, a disc and a bulge: a plain one, one whose sample is polluted by disc stars, and one
# whose halo stars are on radial orbits.
#
# Either of two dynamics packages can build them: galpy, or Agama, which the paper used. `docs/mocks.md` says
# how to get Agama. Throughout, $r$ is the spherical radius, and $R$ the cylindrical one.
#
# **Reads** nothing. **Writes** `mocks/<model>.h5` and the figure `equilibrium_mocks`. **Takes** seconds for
# each model when quick, and about half a minute at full size with galpy. Agama takes longer.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # a tenth of the particles, and coarse grids; False is full size
engine = "galpy"  # "galpy" or "agama"
model = "halo_q0.6"  # halo_q1.0 to halo_q0.6, galaxy_plain, galaxy_disc_stars or galaxy_radial

# %%
import numpy as np
from scipy.ndimage import gaussian_filter

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine)
moment_labels = ("$r$", "$v_r^2$", r"$v_\theta^2 + v_\phi^2$", "$z^2/r^2$")  # whose drift is measured


def draw_edge_on(axes, particles, reach):
    """The surface density seen from the side, in steps of a factor 2, using its mirror symmetries."""
    edges = np.linspace(-reach, reach, 121)
    counts = np.histogram2d(particles.position[:, 2], particles.position[:, 0], edges)[0]
    counts = counts + counts[::-1]
    counts = gaussian_filter(counts + counts[:, ::-1], np.sqrt(4e5 / len(particles)))
    levels = np.log2(np.maximum(counts / counts.max(), 2.0**-10))
    centres = (edges[1:] + edges[:-1]) / 2
    axes.contourf(centres, centres, levels, np.arange(-9, 1), cmap="Blues", extend="min")
    axes.set(aspect="equal", xlabel="$x$ [kpc]", ylabel="$z$ [kpc]")


# %% [markdown] tags=["compute"]
# ## Part 1: one model
#
# ### A distribution function
#
# A galaxy is described by $f(\mathbf{x}, \mathbf{v})$, its mass in each unit volume of position and velocity.
# If $f$ depends only on quantities that are constant along every orbit, stars move but $f$ does not change.
# That is the *Jeans theorem*, and it is all that we need for a steady state.
#
# The handiest constants are the **actions**. $J_r$ measures an orbit's radial excursion, $J_z$ measures its
# vertical excursion, and $J_\phi = R v_\phi$ is its angular momentum about the symmetry axis. The halo-alone
# models use the double power law of Posti et al. (2015):
#
# $$
# f(\mathbf{J}) \propto \left[1 + \left(\frac{J_0}{h}\right)^\eta\right]^{\Gamma/\eta}
#                       \left[1 + \left(\frac{g}{J_0}\right)^\eta\right]^{-B/\eta},
# \qquad h = h_r J_r + h_z J_z + h_\phi |J_\phi| ,
# $$
#
# and $g$ is a similar sum with its own weights. $\Gamma$ sets the slope of the central cusp, $B$ the slope
# far out, and $J_0$ the size. The weights set the shape. A large weight on $J_z$ makes high-rising orbits
# rare, and so flattens the halo; a small one on $J_r$ favours radial orbits. The paper does not print its
# coefficients. We use the authors' own, from their repository, nabeelre/NIMBLE.
#
# The other three models start from the density that each part should have. For the halo and the bulge, $f$ is
# the distribution function of a spherical system with that density, from Eddington's formula or, for radial
# orbits, Cuddeford's. For the disc, $f$ falls exponentially with $J_r$ and $J_z$. All are then written in
# actions. Their halo is cut off at 200 kpc, a value that also comes from the authors' repository.
#
# ### Self-consistency
#
# Actions depend on the potential $\Phi$, which depends on the density, which depends on $f$. We break the
# circle by iterating (Binney 2014). From a guess at $\Phi$, find the density, and from it a better $\Phi$:
#
# $$
# \rho(\mathbf{x}) = \int f\big(\mathbf{J}(\mathbf{x}, \mathbf{v}; \Phi)\big) \, d^3 v ,
# \qquad \nabla^2 \Phi = 4 \pi G \rho .
# $$
#
# The actions come from the *Stäckel approximation*, which treats each orbit as if $\Phi$ were separable in
# spheroidal coordinates. The mass within a sphere, which is the truth that later notebooks try to recover,
# follows from Gauss's law: $M(\lt r) = r^2 \langle \partial \Phi / \partial r \rangle / G$, with the mean
# taken over that sphere.

# %%
from nimble_lib.mocks import EquilibriumGalaxy

galaxy = EquilibriumGalaxy(model, engine, quick)
history = galaxy.history  # M(<r) at each of galaxy.radius, after each step
for name, component in galaxy.model.components.items():
    print(f"{name}: {type(component).__name__}, {component.mass:.2g} Msun")
print(f"M(<50 kpc) = {galaxy.potential.enclosed_mass(50.0):.1e} Msun after {len(history) - 1} steps")

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.plots import use_style

use_style()
figure, axes = plt.subplots(figsize=(6, 3.2))
for step, mass in enumerate(history):
    label = f"step {step}" if step else "first guess"
    axes.semilogx(galaxy.radius, 100 * (mass / history[-1] - 1), label=label)
axes.set(xlabel="$r$ [kpc]", ylabel="$M(<r)$, relative to the last step [%]", xlim=(2, 1000))
axes.legend()
plt.show()

# %% [markdown]
# ### Particles
#
# Now we draw from $f$ by rejection: propose a point $(\mathbf{x}, \mathbf{v})$ under an envelope that lies
# above $f$, and keep it with probability $f$ / envelope. The particles have equal masses and are independent
# of one another, as the error bars of later fits assume.

# %%
rng = work.rng(model.replace("disc_stars", "plain"))  # so that the disc stars join the plain model's halo
halo_count = 30_000 if quick else 300_000
tracers = galaxy.sample(halo_count, rng)
halo = tracers.select(slice(halo_count))
half_mass_radius = np.median(halo.radius)
print(f"{len(tracers):,} tracers; half of the halo lies within {half_mass_radius:.0f} kpc")

# %% [markdown] tags=["illustration"]
# Nothing made the velocities Gaussian, and they are not: none exceeds the escape speed, and the radial and
# azimuthal components differ in both width and form. The curves are Gaussians of the same variance.

# %% tags=["illustration"]
figure, (side, speeds) = plt.subplots(1, 2, figsize=(8.5, 3.6))
draw_edge_on(side, tracers, 100)
v_r, _, v_phi = halo.select((halo.radius > 20) & (halo.radius < 60)).spherical_velocity()
grid = np.linspace(-500, 500, 41)
for velocity, label, colour in ((v_r, "$v_r$", "C0"), (v_phi, r"$v_\phi$", "C1")):
    gaussian = np.exp(-(grid**2) / (2 * velocity.var())) / np.sqrt(2 * np.pi * velocity.var())
    speeds.hist(velocity, grid, density=True, histtype="step", color=colour, label=label)
    speeds.plot(grid, gaussian, ":", color=colour)
speeds.set(xlabel="velocity at 20 to 60 kpc [km/s]", ylabel="share per km/s", yscale="log", ylim=(1e-5, 1e-2))
speeds.legend()
plt.show()

# %% [markdown]
# ### Is it steady?
#
# The actions are only approximate, so we check. Follow a sample of the tracers in the potential for eight
# dynamical times $r / v_c$. Each star moves far, but the sample's size, speeds and thickness should change by
# no more than its counting noise.

# %%
followed = tracers.select(rng.choice(len(tracers), 200 if quick else 2000, replace=False))
drift = galaxy.drift(followed)
print(f"Greatest drift in {drift.time[-1]:.0f} Gyr: {drift.significance:.0f} standard errors")

# %% [markdown] tags=["illustration"]
# To see that this test can fail, keep the velocities and squash the positions to half their height. That is a
# tempting short cut to a flattened halo, but the squashed halo at once begins to thicken again.

# %% tags=["illustration"]
from dataclasses import replace

squashed = galaxy.drift(replace(followed, position=followed.position * [1, 1, 0.5]))
figure, panels = plt.subplots(1, 2, figsize=(8.5, 3.2), sharey=True)
for axes, result, title in zip(panels, (drift, squashed), ("drawn from $f$", "squashed"), strict=True):
    axes.plot(result.time, 100 * result.history, label=moment_labels)
    axes.set(xlabel="time [Gyr]", title=title)
panels[0].set_ylabel("change of the mean [%]")
panels[0].legend(ncols=2)
plt.show()

# %% [markdown]
# ### The shape
#
# We chose the weights, not the axis ratio, so it must be measured. The paper uses method E1 of Zemp et al.
# (2011). Take the particles within a spheroid $R^2 + z^2/q^2 \lt a^2$, find
#
# $$
# q^2 = \frac{2 \sum z^2}{\sum R^2} ,
# $$
#
# and repeat with the new $q$ until it settles. We also measure the anisotropy
# $\beta = 1 - (\overline{v_\theta^2} + \overline{v_\phi^2}) / (2 \overline{v_r^2})$, which is 0 for isotropic
# orbits and 1 for radial ones. The mock is saved with these measurements, and its true mass.

# %%
mock = galaxy.to_mock(tracers, halo_count, drift)
mock.save(work.product(f"mocks/{model}.h5"))
structure = mock.details["structure"]  # at 0.3, 1 and 3 half-mass radii
print(f"At the half-mass radius, q = {structure['axis_ratio'][1]:.2f} and β = {structure['beta'][1]:.1f}")

# %% [markdown] tags=["gather"]
# ## Part 2: all eight
#
# Orbits are slow to integrate, so few were followed. A sharper test uses every tracer. In a steady state of
# any shape, the sum over all tracers of $w \, r v_r$ is constant, for any smooth weight $w(r)$ that picks out
# a range of radii. Setting its time derivative to zero gives a balance between motion and gravity:
#
# $$
# \sum \left( w v^2 + v_r^2 \frac{dw}{d \ln r} \right) = \sum w \, r \frac{\partial \Phi}{\partial r} .
# $$
#
# This also tells us what to expect of the *spherical* Jeans equation, which puts $G M / r$ in place of
# $r \, \partial \Phi / \partial r$. The two agree on average over a sphere, but a flattened halo's tracers
# crowd towards the plane, where gravity is not the average one. The ratio of the sums computed with these two
# expressions gives a bias that affects every spherical estimator, however many stars it uses.

# %%
import matplotlib.pyplot as plt

from nimble_lib.mocks import MODELS, load_mock
from nimble_lib.plots import use_style

mocks = {name: load_mock(work.need(f"mocks/{name}.h5")) for name in MODELS}


def draw_model(index, mock, panels):
    """One model's profiles (panels d to f), and its two tests of equilibrium (g and h)."""
    arrays = mock.arrays
    details = mock.details
    colour = f"C{index}"
    style = colour + (":" if details["disc_particles"] else "-")
    panels["d"].plot(arrays["profile_radius"], arrays["profile_axis_ratio"], style, label=mock.name)
    panels["e"].plot(arrays["profile_radius"], arrays["profile_beta"], style)
    panels["f"].plot(arrays["balance_radius"], 100 * arrays["flattening_bias"], style)
    for axes, change, noise in (
        (panels["g"], list(details["drift"].values()), list(details["drift_noise"].values())),
        (panels["h"], arrays["imbalance"], arrays["imbalance_noise"]),
    ):
        x = np.arange(len(change)) + 0.085 * (index - (len(mocks) - 1) / 2)  # side by side
        axes.errorbar(x, 100 * np.array(change), 100 * np.array(noise), fmt="o", ms=3, lw=1, color=colour)


# %% [markdown]
# The top row shows three samples from the side, in steps of a factor 2 in surface density. The middle row
# gives each halo's shape and anisotropy, and the bias just described. The bottom row holds the two tests of
# equilibrium, with their standard errors.

# %%
use_style()
figure = plt.figure(figsize=(10, 10))
panels = figure.subplot_mosaic("aabbcc;ddeeff;ggghhh")
for key, name, reach in (("a", "halo_q1.0", 80), ("b", "halo_q0.6", 80), ("c", "galaxy_disc_stars", 20)):
    draw_edge_on(panels[key], mocks[name].tracers, reach)
    panels[key].set_title(mocks[name].name)
for index, mock in enumerate(mocks.values()):
    draw_model(index, mock, panels)

shape, anisotropy, bias, drifts, balance = (panels[key] for key in "defgh")
radii = [round(radius) for radius in mock.arrays["balance_radius"]]
for axes, label, ticks in (
    (shape, "axis ratio $q$ of the halo", [10, 30, 100]),
    (anisotropy, r"anisotropy $\beta$ of the halo", [10, 30, 100]),
    (bias, "bias of a spherical Jeans mass [%]", radii),
):
    axes.set(xscale="log", xlabel="$r$ [kpc]", ylabel=label, xticks=ticks, xticklabels=ticks)
    axes.set_xticks([], minor=True)
drifts.set(xlabel="mean over the orbits followed", ylabel="drift [%]")
balance.set(xlabel="$r$ [kpc]", ylabel="excess of motion over gravity [%]")
for axes, labels in ((drifts, moment_labels), (balance, radii)):
    axes.set_xticks(range(len(labels)), labels)
    axes.set_xticks([], minor=True)
    axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
figure.legend(loc="outside upper center", ncols=8, columnspacing=1.2, handlelength=1.6)
work.figure(figure, "equilibrium_mocks", origin=f"equilibrium models built with {mocks['halo_q1.0'].origin}")
plt.show()

# %% [markdown]
# ### The check
#
# The measured axis ratio of each halo-alone model must be closer to its nominal $q$ than to that of the next
# model, allowing for Poisson noise. No point of the bottom row may lie more than 4.5 standard errors from
# zero. There are 72 points, so that would happen by chance in fewer than one run in a thousand.

# %%
print(f"{'model':18}  {'tracers':>7}  half-mass radius  axis ratio")
for name, mock in mocks.items():
    details = mock.details
    radius = details["half_mass_radius"]
    q = details["axis_ratio"]
    print(f"{name:18}  {len(mock.tracers):7,}  {radius:12.0f} kpc  {q:10.2f}")
    if name.startswith("halo_q"):
        allowed = 0.05 + 4 / np.sqrt(details["halo_particles"])
        assert abs(q - float(name.removeprefix("halo_q"))) < allowed, f"{name} has the wrong shape"
    assert details["drift_significance"] < 4.5, f"the orbits of {name} drift"
    assert details["imbalance_significance"] < 4.5, f"the motions of {name} do not balance its gravity"

# %% [markdown]
# All eight are steady and have the shapes that their names promise. So any error in the masses of notebook
# 03 comes from noise, the splines or the assumption of a sphere, and not from a lack of equilibrium.
#
# ## Things to try
#
# - Set `model = "halo_q1.0"`. The squashed sample still drifts: which of its four moments shows it best?
# - Set `model = "galaxy_radial"`, and compare the histograms of $v_r$ and $v_\phi$.
# - Set `engine = "agama"`, if you have it. The particles differ, but the shape and the mass should not.
