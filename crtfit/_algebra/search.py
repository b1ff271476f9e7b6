"""Find the best covariance parameters for any deviance: bounds, valid matrices and second optima."""

from collections.abc import Callable
from functools import partial

import numpy as np

from crtfit._algebra.newton import Local, Objective, Optimum, bounded_step, minimise
from crtfit._structures.model import CovarianceModel
from crtfit._types import Array, Codes, Mask

#: Weights of the log barrier. The last one is about the deviance that a singular optimum gives up.
_BARRIER = (1e-1, 1e-3, 1e-5, 1e-7, 1e-9)
#: A scanned value is tried in earnest when its predicted deviance is at most this much above the best.
_SCAN_MARGIN = 0.05
#: With a standard error this small, a scanned parameter has no second optimum worth looking for.
_WELL_DETERMINED = 0.08


def starting_values(model: CovarianceModel, fixed: Array) -> Array:
    """θ (k,) to start from; `fixed` (k,) is NaN where a parameter is free."""
    return np.where(np.isnan(fixed), [p.start for p in model.parameters], fixed)


def search(
    objective: Objective, model: CovarianceModel, start: Array, fixed: Array, local: Local | None = None
) -> Optimum:
    """Minimise a deviance from `start` (R, n), whose first k entries are the model's θ.

    Any further entries are unbounded. `fixed` (k,) is NaN where a parameter is free.
    """
    k, free = len(fixed), np.isnan(fixed)
    lower, upper = np.full(start.shape[1], -np.inf), np.full(start.shape[1], np.inf)
    lower[:k] = np.where(free, [p.lower for p in model.parameters], fixed)
    upper[:k] = np.where(free, [p.upper for p in model.parameters], fixed)
    if (lower == upper).all():
        return Optimum(
            start, local or objective(start, np.arange(len(start))), np.ones(len(start), dtype=bool)
        )
    if (barrier := _Barrier(model, free)).block or barrier.gaps:
        return _follow_barrier(objective, barrier, start, lower, upper)
    best = minimise(objective, start, lower, upper, local=local)
    for index, parameter in enumerate(model.parameters):
        if parameter.scan and free[index]:
            best = _scan(objective, best, index, parameter.scan, lower, upper)
    return best


def barrier_curvature(model: CovarianceModel, theta: Array, fixed: Array) -> Array:
    """What to add to the Hessian (k, k) at an optimum, so that it holds a singular matrix on its boundary."""
    return _BARRIER[-1] * _Barrier(model, np.isnan(fixed))(theta[None])[2][0]


def _scan(
    objective: Objective, best: Optimum, index: int, values: tuple[float, ...], lower: Array, upper: Array
) -> Optimum:
    """Predict the profile deviance at each value by one scoring step, and restart where it looks low."""
    information = best.local.information
    precision = np.diagonal(information, axis1=1, axis2=2)
    unit = 1 / np.sqrt(np.where(precision > 0, precision, np.inf))
    inverse = np.linalg.inv(information * unit[:, :, None] * unit[:, None, :] + 1e-9 * np.eye(len(lower)))
    doubtful = np.flatnonzero(2 * inverse[:, index, index] > _WELL_DETERMINED**2 * precision[:, index])
    if not len(doubtful):
        return best
    grid = np.repeat(best.theta[doubtful], len(values), axis=0)
    grid[:, index] = np.tile(values, len(doubtful))
    local = objective(grid, np.repeat(doubtful, len(values)))
    below, above = lower - grid, upper - grid
    below[:, index] = above[:, index] = 0
    step, gain = bounded_step(local, below, above, np.zeros(len(grid), dtype=bool))
    excess = (local.value - gain).reshape(-1, len(values)) - best.local.value[doubtful, None]
    # A value beside the optimum, and no better than it, only leads back to it.
    side = np.searchsorted(values, best.theta[doubtful, index])[:, None] - np.arange(len(values))
    excess[((side == 0) | (side == 1) | (gain.reshape(excess.shape) == 0)) & (excess > -1e-7)] = np.inf
    for on_side in (side > 0, side <= 0):
        predicted = np.where(on_side, excess, np.inf)
        if (promising := predicted.min(axis=1) < _SCAN_MARGIN).any():
            chosen = np.flatnonzero(promising) * len(values) + predicted.argmin(axis=1)[promising]
            start = np.clip(grid + step, lower, upper)[chosen]
            restart(
                best, doubtful[promising], objective, partial(minimise, start=start, lower=lower, upper=upper)
            )
    return best


def restart(best: Optimum, which: Codes, objective: Objective, run: Callable[[Objective], Optimum]) -> None:
    """Minimise some of the problems again with `run`, and update `best` where that ends lower."""
    other = run(lambda theta, rows: objective(theta, which[rows]))
    wins = other.converged & ((other.local.value < best.local.value[which] - 1e-7) | ~best.converged[which])
    for kept, new in zip(
        (best.theta, *best.local, best.converged), (other.theta, *other.local, other.converged), strict=True
    ):
        kept[which[wins]] = new[wins]


class _Barrier:
    """−log|period block| for a patterned matrix, and −log of each gap to a bound for a correlated slope.

    Bounds alone cannot keep the first a covariance, and the second is not smooth at a variance of zero.
    """

    def __init__(self, model: CovarianceModel, free: Mask) -> None:
        self.model = model
        self.block = model.structure.semidefinite and free[: model.own].any()
        names = ("cluster", "slope", "slope_correlation") if model.correlated else ()
        self.gaps = [
            (k, bound)
            for k, p in enumerate(model.parameters)
            if p.name in names and free[k]
            for bound in ((p.lower,) if p.variance else (p.lower, p.upper))
        ]

    def allows(self, theta: Array) -> Mask:
        allowed = np.ones(len(theta), dtype=bool)
        for k, bound in self.gaps:
            allowed &= theta[:, k] != bound
        if self.block:
            block = self.model.structure.matrix(theta[:, : self.model.own], self.model.periods)
            allowed &= np.linalg.eigvalsh(block)[:, 0] > 0
        return allowed

    def __call__(self, theta: Array) -> tuple[Array, Array, Array]:
        value, gradient = np.zeros(len(theta)), np.zeros_like(theta)
        hessian = np.zeros((*theta.shape, theta.shape[1]))
        for k, bound in self.gaps:
            gap = theta[:, k] - bound
            value -= np.log(np.abs(gap))
            gradient[:, k] -= 1 / gap
            hessian[:, k, k] += 1 / gap**2
        if self.block:
            structure, n, periods = self.model.structure, self.model.own, self.model.periods
            values, vectors = np.linalg.eigh(structure.matrix(theta[:, :n], periods))
            values = np.maximum(values, 1e-16 * values[:, -1:])
            root = (vectors / np.sqrt(values)[:, None, :])[:, None]
            first = root.mT @ structure.derivatives(theta[:, :n], periods)[0] @ root
            flat = first.reshape(len(theta), n, -1)
            value -= np.log(values).sum(axis=1)
            gradient[:, :n] -= np.trace(first, axis1=2, axis2=3)
            hessian[:, :n, :n] += flat @ flat.mT
        return value, gradient, hessian


def _follow_barrier(
    objective: Objective, barrier: _Barrier, start: Array, lower: Array, upper: Array
) -> Optimum:
    """Follow the central path (Boyd and Vandenberghe 2004, section 11.3)."""

    def penalised(theta: Array, which: Codes) -> Local:
        result, allowed = Local.nowhere(*theta.shape), barrier.allows(theta)
        if allowed.any():
            value, gradient, hessian = barrier(theta[allowed])
            added = (weight * value, weight * gradient, curve * hessian, curve * hessian)
            for out, plain, extra in zip(
                result, objective(theta[allowed], which[allowed]), added, strict=True
            ):
                out[allowed] = plain + extra
        return result

    theta, curve = start, _BARRIER[0]
    for weight in _BARRIER:
        # A first step on the last weight's curvature follows the path, where Newton's own would overshoot.
        local, curve = penalised(theta, np.arange(len(theta))), weight
        best = minimise(penalised, theta, lower, upper, 0.05 * weight, local)
        theta = np.where(barrier.allows(best.theta)[:, None], best.theta, theta)
    return best._replace(theta=theta)
