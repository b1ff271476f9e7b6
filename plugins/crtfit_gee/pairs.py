"""Sums of residual products over each class of pairs, from cell totals.

A class is an ordered pair of periods; under `nested`, first between units and then within them. With C classes,
a correlation is fitted to `sums / weights` by least squares, each (I, C) before clusters are added up.
"""

import numpy as np

from crtfit.plugin import Array, Segments
from crtfit_gee.rows import Rows, Standardised


def pair_weights(rows: Rows, at: Standardised) -> Array:
    """The number of pairs of people in each class; for cells, the sum of v(μ_j) v(μ_k)."""
    if rows.cells is None:
        return _by_class(rows, at.count, at.count, at.count)
    own = at.variance**2 * (1 - 2 * _paired(at) ** 2)
    return _by_class(rows, at.variance, at.variance, own)


def pair_sums(rows: Rows, at: Standardised, dispersion: float, influence: Array | None = None) -> Array:
    """The sums of e_j e_k / φ. Given each cluster's `influence` on β (I, p), with the MAEE correction.

    That replaces one factor by the residual from a fit without its cluster (Preisser, Lu and Qaqish 2008).
    """
    plain = other = at.residual
    if influence is not None:
        other = plain + (at.design * influence[rows.clusters.index]).sum(axis=1)
    if rows.cells is None:
        own = at.count * plain * other + at.scatter
        return _by_class(rows, at.count * plain, at.count * other, own) / dispersion
    # A cell's own product has mean 1/n + (1 − 1/n) α. It counts twice, as each pair of cells does.
    square = plain * other
    own = at.variance**2 * (square - 2 * _paired(at) * (square - dispersion / at.count))
    return _by_class(rows, at.variance * plain, at.variance * other, own) / dispersion


def _paired(at: Standardised) -> Array:
    """The share of a cell's own product that comes from two different people."""
    return 1 - 1 / at.count


def _by_class(rows: Rows, left: Array, right: Array, own: Array) -> Array:
    """Σ left · right over all pairs of rows in a class, less each row's `own`; all (n,)."""
    periods, clusters, units = rows.frame.model.periods, rows.clusters, rows.frame.groups.by_unit

    def totals(values: Array, by: Segments) -> Array:
        flat = np.bincount(by.index * periods + rows.period, values, len(by) * periods)
        return np.asarray(flat, dtype=float).reshape(-1, periods)

    sums = totals(left, clusters)[:, None, :, None] * totals(right, clusters)[:, None, None, :]
    if units is not None:
        of_cluster = Segments.of(clusters.index[units.starts])
        same = of_cluster.gram(totals(left, units), totals(right, units))[:, None]
        sums = np.hstack([sums - same, same])
    sums[:, -1, range(periods), range(periods)] -= totals(own, clusters)
    return (sums + sums.mT).reshape(len(clusters), -1) / 2
