"""Newton's method with an active set for bounds, on a stack of R problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crtfit._types import Array, Codes, Mask

_MOST_STEPS = 300
#: Scoring is safer far from the optimum. Newton takes over once a step gains less deviance than this.
_NEAR = 1.0


class Local(NamedTuple):
    """A deviance and its derivatives at r points."""

    value: Array  # (r,); infinite where θ is not allowed
    gradient: Array  # (r, k)
    hessian: Array  # (r, k, k)
    information: Array  # (r, k, k), a positive semidefinite stand-in for the Hessian

    @classmethod
    def nowhere(cls, r: int, k: int) -> "Local":
        """The value at points that are not allowed."""
        return cls(np.full(r, np.inf), np.zeros((r, k)), np.zeros((r, k, k)), np.zeros((r, k, k)))


class Optimum(NamedTuple):
    theta: Array  # (R, k)
    local: Local  # from just before the last, negligible step
    converged: Mask  # (R,)


#: θ (r, k), and which of the R problems each row belongs to (r,).
Objective = Callable[[Array, Codes], Local]


def minimise(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    tolerance: float = 1e-8,
    local: Local | None = None,
) -> Optimum:
    """Minimise from `start` (R, k), until a step would gain less than `tolerance`.

    The bounds are (k,); equal bounds fix a parameter. `local` is the objective at `start`, if it is known.
    """
    theta, live = start.copy(), np.arange(len(start))
    local = Local(*(x.copy() for x in local or objective(theta, live)))
    converged = np.zeros(len(theta), dtype=bool)
    length, gained = np.ones(len(theta)), np.full(len(theta), np.inf)
    for first in [True] + [False] * (_MOST_STEPS - 1):
        at, here = theta[live], Local(*(x[live] for x in local))
        step, gain = bounded_step(here, lower - at, upper - at, gained[live] < _NEAR)
        if first and (gain < _NEAR).any():
            # A start that is already near, as a warm one is, needs no scoring.
            step, gain = bounded_step(here, lower - at, upper - at, gain < _NEAR)
        noise = 1e-14 * np.abs(here.value) + 1e-12
        # Where no step goes down although little is left to gain, rounding has hidden the rest.
        stalled = length[live] < 1e-9
        done = (gain < tolerance) | stalled
        converged[live] = done & (gain < 1e-4)
        trial = _move(at, step, length[live] * ~stalled, lower, upper)
        if done.any():
            theta[live[done]] = trial[done]
            live, trial, gain, noise = live[~done], trial[~done], gain[~done], noise[~done]
            if not len(live):
                break
        found = objective(trial, live)
        fall = local.value[live] - found.value
        better = fall >= 0.1 * length[live] * gain - noise * (length[live] == 1)
        moved = live[better]
        theta[moved], gained[moved] = trial[better], np.maximum(gain, fall)[better]
        for kept, new in zip(local, found, strict=True):
            kept[moved] = new[better]
        length[live] = np.where(better, 1.0, 0.4 * length[live])
    return Optimum(theta, local, converged)


def _move(theta: Array, step: Array, length: Array, lower: Array, upper: Array) -> Array:
    step = step * length[:, None]
    return np.where(step <= lower - theta, lower, np.where(step >= upper - theta, upper, theta + step))


def bounded_step(local: Local, below: Array, above: Array, newton: Mask) -> tuple[Array, Array]:
    """A step (r, k) within [below, above] that lowers the quadratic model, and by how much (r,).

    The model takes the Hessian where `newton` (r,) is set and it is positive definite, else the information.
    """
    gradient, diagonal = local.gradient, np.diagonal(local.information, axis1=1, axis2=2)
    # A parameter without information, as a decay is at zero variance, stays where it is.
    free = ((below < 0) | (gradient < 0)) & ((above > 0) | (gradient > 0)) & (below < above) & (diagonal > 0)
    unit = 1 / np.sqrt(np.where(free, diagonal, np.inf))
    scale, identity = unit[:, :, None] * unit[:, None, :], np.eye(gradient.shape[1])
    curvature = local.information
    if newton.any():
        newton = newton & (
            np.linalg.eigvalsh(local.hessian * scale + identity * ~free[:, None, :])[:, 0] > 1e-11
        )
        curvature = np.where(newton[:, None, None], local.hessian, curvature)
    scaled, step, slope = curvature * scale, np.zeros_like(gradient), gradient
    # Go to the model's minimum, or to the first bound on the way; hold that parameter there and go on.
    for _ in range(gradient.shape[1]):
        system = scaled * (free[:, :, None] & free[:, None, :]) + identity * (~free + 1e-13)[:, None, :]
        direction = -unit * np.linalg.solve(system, (slope * unit * free)[..., None])[..., 0]
        target = step + direction
        outside = free & ((target < below) | (target > above))
        if not outside.any():
            step = target
            break
        wall = np.where(direction < 0, below, above)
        reach = np.where(outside, (wall - step) / np.where(outside, direction, 1), 1)
        hit = outside & (np.arange(gradient.shape[1]) == reach.argmin(axis=1)[:, None])
        step = np.where(hit, wall, step + reach.min(axis=1, keepdims=True) * direction)
        free, slope = free & ~hit, gradient + (curvature @ step[..., None])[..., 0]
    return step, -(step * (gradient + (curvature @ step[..., None])[..., 0] / 2)).sum(axis=1)
