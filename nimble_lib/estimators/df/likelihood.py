"""The likelihood of the stars' velocities, given their positions, and its gradient.

For a halo star with the measured modulus μᵢ and motion yᵢ,

    Lᵢ = ∫ dμ p(μ | μᵢ) ∫ d³v f(E, L, L_z) / ρ · D² N(yᵢ | v, D),

times the factor of `passing`, if there was a cut on velocity. `contaminants` mixes the other stars in.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.calibration import NAMES, Calibration
from nimble_lib.estimators.df.contaminants import POPULATIONS, STRAGGLER_SCATTER, STRAGGLERS, Contaminants
from nimble_lib.estimators.df.draws import Block, draw_blocks, draw_counts
from nimble_lib.estimators.df.passing import Passed, Passing
from nimble_lib.estimators.df.points import HEIGHT_WEIGHTS, HEIGHTS, STRIDE, Axes
from nimble_lib.estimators.df.potential import Potential
from nimble_lib.estimators.df.stars import PER_MAGNITUDE
from nimble_lib.estimators.df.velocity_cuts import VelocityCut
from nimble_lib.estimators.estimate import STEP, Settings, log_knots, speed_knot_count, trimmed_range

THREADS = min(numba.config.NUMBA_NUM_THREADS, 4)  # type: ignore[attr-defined]
NO_RECORD = np.empty((0, 0, kernel.RECORDS))


@dataclass(frozen=True)
class Model:
    """One trial model, as the kernel reads it. The first P parameters are those of Φ and f."""

    coefficients: Array  # the kernel's `model`
    curves: Array  # (bands, 2, M)
    chain: Array  # (bands, 3 + 2 M, P): the derivatives of the last three coefficients and of the curves
    log_density: Array  # (bands, shells)
    density_gradient: Array  # (bands, shells, P)
    changes: Array  # (N, 6)


class _Integrals(NamedTuple):
    """The costly part of an evaluation."""

    log_halo: Array  # (N,): each star's ln L as a halo star, after any velocity cut
    passed: Passed
    gradients: list[tuple[Block, Array]]  # of `log_halo`, by the kernel's inputs


class Evaluation(NamedTuple):
    """What is known of each star under one model."""

    log_likelihood: Array  # (N,)
    membership: Array  # (1 + kinds, N): the chance of the halo, and of each kind of contaminant
    passed: Passed  # what a velocity cut does to a halo star
    scores: Array  # (N, size), weighted; or their sum, (size,)


class DFLikelihood:
    """The likelihood near one calibration, at which the draws and the contaminants' velocities are fixed.

    Its parameters are the blocks in `slices`: ln v_c at the knots, the B-spline coefficients of ln f, the
    terms in latitude and in inclination, the calibration, the contaminants' odds, and any cut on velocity.

    Parameters
    ----------
    calibration : Calibration
    settings : Settings
    cut : VelocityCut, optional
    halo : ndarray of bool, (N,), optional
        The stars that set the scales. By default, all.
    refine : float
        It multiplies the number of draws.
    nearer : dict, optional
        What `nearer` gave for an earlier fit.
    """

    def __init__(
        self,
        calibration: Calibration,
        settings: Settings,
        cut: VelocityCut | None = None,
        halo: NDArray[np.bool_] | slice = slice(None),
        refine: float = 1.0,
        nearer: Mapping[float, Array] = {},
    ) -> None:
        self.calibration = calibration
        self.cut = cut
        self.stars = calibration.stars
        stars = self.stars
        members = self.stars.select(halo)
        # By default the knots of ln v_c reach a little beyond the stars.
        inner, outer = np.multiply(trimmed_range(members.radius, 0.001, 1), (0.8, 1.4))
        self.basis = SplineBasis(
            log_knots(*(settings.knots or (inner, outer, speed_knot_count(inner, outer))))
        )
        self.axes = axes = Axes.of(members)
        self.potential = Potential(axes, self.basis, settings.host.flattening_baryons(stars.on_sky))
        absent = {name for name in POPULATIONS if f"{name}_share" in settings.fixed}
        self.contaminants = Contaminants(stars, axes.dispersion, cut, absent, nearer)
        self.blocks = draw_blocks(stars, axes, draw_counts(stars, axes, refine))
        self.passing = Passing(cut, stars, axes, refine)
        sizes = {
            "speed": self.basis.size,
            "log_f": axes.shape[0] * axes.shape[1],
            "latitude": kernel.LATITUDE_TERMS,
            "spin": kernel.SPIN_TERMS,
            "calibration": len(NAMES),
            "contaminants": len(self.contaminants.centre),
            "cut": self.passing.size,
        }
        ends = np.cumsum(list(sizes.values()))
        self.slices = {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}
        self.size = int(ends[-1])
        # A search asks for the value, the priors and the Hessian at one point, so the latest is remembered.
        self._latest = np.zeros(0)
        self._model: Model
        self._integrals: _Integrals | None = None

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """ln L and its gradient."""
        each = self.evaluate(parameters, summed=True)
        return float(self.stars.weight @ each.log_likelihood), each.scores

    def evaluate(self, parameters: Array, summed: bool = False) -> Evaluation:
        """Each star's ln L, membership and score. With `summed` the scores are added up, which is cheaper."""
        model = self.model(parameters)
        if self._integrals is None:
            self._integrals = self._integrate_stars(model, parameters[self.slices["cut"]])
        log_halo, passed, gradients = self._integrals
        mixing = parameters[self.slices["contaminants"]]
        log_each, membership, by_mixing = self.contaminants.mix(log_halo, mixing)

        halo_weight = self.stars.weight * membership[0]
        scores = np.zeros((1 if summed else len(self.stars), self.size))
        by_change = np.zeros((len(self.stars), kernel.CHANGES))
        for block, gradient in gradients:
            weight = halo_weight[block.members]
            by_change[block.members] += weight[:, None] * gradient[:, -kernel.CHANGES :]
            if summed:
                by_model = self._by_model(weight[None] @ gradient, model.chain[block.band])
                scores[:, : by_model.shape[1]] += by_model
            else:
                by_model = self._by_model(gradient, model.chain[block.band])
                scores[block.members, : by_model.shape[1]] += weight[:, None] * by_model
        others = {
            "calibration": self.calibration.scores(parameters[self.slices["calibration"]], by_change),
            "contaminants": self.stars.weight[:, None] * by_mixing,
            "cut": halo_weight[:, None] * passed.by_cut,
        }
        for name, part in others.items():
            scores[:, self.slices[name]] = part.sum(axis=0) if summed else part
        return Evaluation(log_each, membership, passed, scores[0] if summed else scores)

    def _by_model(self, gradient: Array, chain: Array) -> Array:
        """Derivatives by the parameters of Φ and f, from the kernel's. Those by f pass straight through."""
        direct = chain.shape[1] - self.basis.size
        by_model = gradient[:, direct : -kernel.CHANGES] @ chain
        by_model[:, self.basis.size :] += gradient[:, :direct]
        return by_model

    def _integrate_stars(self, model: Model, cut_values: Array) -> _Integrals:
        def integrate(
            block: Block, record: Array = NO_RECORD, shares: Array = kernel.NO_SHARES
        ) -> tuple[Array, Array]:
            return self.integrate(block, model, record, shares)

        with ThreadPoolExecutor(THREADS) as pool:  # each block's sums are its own, so threads change nothing
            sums = pool.map(integrate, self.blocks)
            passed = self.passing.evaluate(cut_values, integrate, pool.map)
        log_halo = np.log(passed.own / passed.mean)
        gradients = [*passed.gradients]
        for block, (logs, gradient) in zip(self.blocks, sums, strict=True):
            log_halo[block.members] += logs
            gradients.append((block, gradient))
        return _Integrals(log_halo, passed, gradients)

    def nearer(self, parameters: Array) -> dict[float, Array]:
        """Each star's ln L as a halo star of this model, were it nearer by each factor of the STRAGGLERS."""
        model = self.model(parameters)
        table = self.calibration.table
        logs = {}
        model = replace(model, changes=0 * model.changes)
        values = parameters[self.slices["calibration"]]
        error = np.hypot(table.frames.modulus_error, STRAGGLER_SCATTER / PER_MAGNITUDE / np.exp(values[1]))
        table = replace(table, frames=replace(table.frames, modulus_error=error))
        for factor in STRAGGLERS:
            stars = Calibration(table, values - np.log(factor) * np.eye(len(values))[0], -3.0).stars
            logs[factor] = np.empty(len(stars))
            for block in draw_blocks(stars, self.axes, draw_counts(stars, self.axes, 0.5)):
                logs[factor][block.members] = self.integrate(block, model)[0]
        return logs

    def model(self, parameters: Array) -> Model:
        if not np.array_equal(parameters, self._latest):
            self._model = self._tabulate(parameters)
            self._integrals = None
            self._latest = parameters.copy()
        return self._model

    def _tabulate(self, parameters: Array) -> Model:
        shells, line, coefficients = self._tables(parameters)
        log_density, by_parameters = self.moment(parameters, self.axes.nodes)
        spline = self.axes.spline_of_shells
        speeds = self.basis.size
        chain = np.zeros((len(HEIGHTS), 3 + 2 * len(spline), by_parameters.shape[-1]))
        chain[:, :3, :speeds] = line[:, 1:]
        chain[:, 3 : -len(spline), :speeds] = spline @ shells[..., 1:]
        chain[:, -len(spline) :] = spline @ by_parameters
        curves = np.stack([shells[..., 0] @ spline.T, log_density @ spline.T], axis=1)
        changes = self.calibration.changes(parameters[self.slices["calibration"]])
        return Model(coefficients, curves, chain, log_density, by_parameters, changes)

    def moment(self, parameters: Array, nodes: Array) -> tuple[Array, Array]:
        """ln Σ weight f over the `nodes` in each band and shell, and its gradient by Φ and f."""
        shells, line, coefficients = self._tables(parameters)
        columns = (shells[..., 0], np.exp(self.axes.grid[::STRIDE]), HEIGHTS[:, None] ** 2 - 1 / 3)
        table = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 3)
        logs, gradient = kernel.integrate_nodes(
            np.ascontiguousarray(table), nodes, coefficients, self.axes.shape
        )
        gradient = gradient.reshape(*shells.shape[:2], -1)
        by_speed = gradient[..., -4:-1] @ line[:, 1:] + gradient[..., -1:] * shells[..., 1:]
        return logs.reshape(shells.shape[:2]), np.concatenate([by_speed, gradient[..., :-4]], axis=-1)

    def profile(self, parameters: Array, factor: Array | float = 1.0) -> CubicSpline:
        """ln ρ⟨factor⟩ and then its gradient, against ln r and averaged over latitude."""
        nodes = self.axes.nodes + np.outer(np.log(factor), [0, 0, 1])
        shells = HEIGHT_WEIGHTS @ np.dstack(self.moment(parameters, nodes)).swapaxes(0, 1)
        shells = np.pad(shells, ((0, 0), (0, 1 + self.size - shells.shape[1])))
        return CubicSpline(self.axes.grid[::STRIDE], shells)

    def integrate(
        self, block: Block, model: Model, record: Array = NO_RECORD, shares: Array = kernel.NO_SHARES
    ) -> tuple[Array, Array]:
        """The kernel's sum over one block, and its gradient."""
        band = (float(self.axes.grid[0]), float(STRIDE * STEP), float(HEIGHTS[block.band] ** 2 - 1 / 3))
        stars = (block.draws, block.deviates, block.stars, model.changes[block.members])
        return kernel.integrate_draws(
            *stars, band, model.curves[block.band], model.coefficients, self.axes.shape, record, shares
        )

    def record(self, block: Block, model: Model) -> Array:
        """(RECORDS, N, J): the kernel's record of each draw. One that was dropped has zeros."""
        record = np.zeros((*block.draws.shape[:2], kernel.RECORDS))
        self.integrate(block, model, record)
        return np.moveaxis(record, -1, 0)

    def _tables(self, parameters: Array) -> tuple[Array, Array, Array]:
        shells, line = self.potential(parameters[self.slices["speed"]])
        return shells, line, np.append(parameters[self.basis.size : self.slices["spin"].stop], line[:, 0])
