"""Solve estimating equations by scoring steps that keep the means within a family's range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crtfit._families import Family
from crtfit._types import Array

_STEPS = 400


class Root(NamedTuple):
    """Where `find_root` stopped: the change in the coefficients (p,), and why."""

    change: Array
    converged: bool
    #: Whether the steps ran into the edge of the family's range.
    at_edge: bool


def find_root(
    family: Family, x: Array, eta: Array, propose: Callable[[Array], tuple[Array, float]], tolerance: float
) -> Root:
    """Take scoring steps from a valid η (n,), halving any that would leave the range.

    `propose(η)` returns the full step (p,) along the columns of `x` (n, p), and its size on a scale free
    of units. Its last call is at the point that is returned.
    """
    lower, upper = family.edges
    bounded = bool(np.isfinite(family.edges).any())
    total: Array = np.zeros(x.shape[1])
    previous, length = total, 1.0
    for iteration in range(_STEPS + 1):
        step, size = propose(eta)
        change = x @ step
        reach = np.abs(change).max()
        room = np.minimum(eta - lower, upper - eta) if bounded else np.inf
        # Steps shrink with the distance to an edge, so there a short one need not mean a root.
        # Nor need a step that is small beside errors which grow as η runs off to infinity.
        settled = size < tolerance and (family.link.name == "identity" or reach < 1e-4)
        if settled and np.all(np.abs(change) < 1e-4 * room):
            return Root(total, True, False)
        if (at_edge := bounded and np.min(room) < 1e-10 * np.abs(eta).max()) or iteration == _STEPS:
            break
        # Aitken's factor (Irons and Tuck 1969) damps steps that swing and stretches those that crawl.
        turn = previous - step
        length *= float(previous @ turn / (turn @ turn)) if iteration > 2 and turn @ turn > 0 else 0.0
        length = min(max(length, 0.02), 8.0) if length > 0 else 1.0
        if family.link.name != "identity" and length * reach > 3:
            length = 3 / reach
        while bounded and not np.all(((far := eta + length / 0.9 * change) > lower) & (far < upper)):
            length /= 2
        total, eta, previous = total + length * step, eta + length * change, step
    return Root(total, False, bool(at_edge))
