"""The standardised rows that a GEE works on: groups of like rows, or for `cpgee` the cells."""

from functools import cached_property

import attrs
import numpy as np

from crtfit.plugin import Array, Codes, DataError, ModelFrame, Segments, listing, marginal_start


@attrs.frozen(eq=False)
class Standardised:
    """n rows, each the mean of `count` people."""

    design: Array  # D̃ = X μ′/√v, (n, p)
    residual: Array  # e = (y − μ)/√v, (n,)
    count: Array  # (n,)
    variance: Array  # v(μ), (n,)
    #: Σe² over the people of each of the frame's groups, and its part about the group's mean, (G,).
    squares: Array
    scatter: Array


@attrs.frozen(eq=False, slots=False)
class Rows:
    """A frame about its fit under independence, in the coordinates of `frame.orthogonal`."""

    frame: ModelFrame
    x: Array
    start: Array
    #: The outcome and η at `start`, (G,), as `marginal_start` gives them.
    y: Array
    eta: Array
    #: φ, or None to estimate it.
    known_dispersion: float | None
    #: The groups of each cell, for `cpgee`.
    cells: Segments | None

    @classmethod
    def of(cls, frame: ModelFrame, dispersion: float | None, by_cell: bool) -> "Rows":
        cells = _cells(frame) if by_cell else None
        start, y, eta = marginal_start(frame, needs_variation=dispersion is None)
        return cls(frame, frame.orthogonal, start, y, eta, dispersion, cells)

    @cached_property
    def _first(self) -> Codes | slice:
        return slice(None) if self.cells is None else self.cells.starts

    @cached_property
    def clusters(self) -> Segments:
        groups = self.frame.groups
        return groups.by_cluster if self.cells is None else Segments.of(groups.cluster[self._first])

    @cached_property
    def period(self) -> Codes:
        """Each row's column of Z, (n,)."""
        return self.frame.groups.period[self._first] * (self.frame.model.periods > 1)

    @cached_property
    def z(self) -> Array:
        return self.frame.model.z(self.period)

    @cached_property
    def weights(self) -> Array:
        """Each cluster's multiplier (I,), with a mean of 1 over people."""
        frame = self.frame
        if frame.cluster_weights is None:
            return np.ones(frame.n_clusters)
        return frame.cluster_weights * frame.total / np.sum(frame.weights * frame.groups.count)

    def standardise(self, eta: Array) -> Standardised:
        groups = self.frame.groups
        mean, slope, variance = self.frame.family.moments(eta)
        count, deviation, scatter = groups.count, np.sqrt(variance), groups.squares / variance
        design, residual = self.x * (slope / deviation)[:, None], (self.y - mean) / deviation
        squares = count * residual**2 + scatter
        if self.cells is None:
            return Standardised(design, residual, count, variance, squares, scatter)
        # A cell's total has variance (1 − α) Σv + α (Σ√v)², that of (Σ√v)²/Σv people with equal exposure.
        share = count * deviation
        total = self.cells.sum(share)
        return Standardised(
            self.cells.sum(design * share[:, None]) / total[:, None],
            self.cells.sum(residual * share) / total,
            total**2 / self.cells.sum(count * variance),
            (total / self.cells.sum(count)) ** 2,
            squares,
            scatter,
        )

    def dispersion(self, at: Standardised) -> float:
        """φ: Σe²/N, with no correction for df (as in geepack), unless it is known."""
        if self.known_dispersion is not None:
            return self.known_dispersion
        return float(self.weights @ self.frame.groups.by_cluster.sum(at.squares)) / self.frame.total


def _cells(frame: ModelFrame) -> Segments:
    cells = Segments.of(frame.groups.cluster, frame.groups.period)
    varies = (frame.x != frame.x[cells.starts[cells.index]]).any(axis=0)
    if varies.any():
        spec = frame.spec
        name_period = f", or name the period: {spec.term(spec.structure, 'period')}" * (spec.period is None)
        raise DataError(
            f"cpgee works on the means of cluster-period cells, but {listing(np.array(frame.names)[varies], most=4)} "
            f"{'varies' if varies.sum() == 1 else 'vary'} within a cell. Use estimator='gee'{name_period}."
        )
    return cells
