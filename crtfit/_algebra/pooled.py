"""A stack of R replicates, laid out for the likelihood: clusters with the same Z′Z share their work.

The clusters form T pools of n. A balanced trial has one pool, or one for each sequence under a slope; with
unequal sizes or nested units every cluster is its own.
"""

import math

import attrs
import numpy as np

from crtfit._algebra.products import Products, Units, gain_of, log_determinant
from crtfit._types import Array, Codes


@attrs.frozen(eq=False)
class Pooled:
    zz: Array  # (R, T, q, q)
    zw: Array  # the clusters of a pool side by side, (R, T, q, n · w)
    ww: Array  # summed over clusters, (R, w, w)
    #: Each cluster's own W′W (R, I, w, w), and its place among the pools (R, I).
    each_ww: Array
    place: Codes
    units: Units | None

    @classmethod
    def of(cls, products: Products) -> "Pooled":
        c, q = products.within, products.q
        replicates, clusters = c.shape[:2]
        order: Codes = np.tile(np.arange(clusters), (replicates, 1))
        n = 1
        if products.units is None:
            order, n = _alike(c[..., :q, :q].reshape(replicates, clusters, -1))
        rows = c[np.arange(replicates)[:, None], order, :q].reshape(replicates, -1, n, q, c.shape[-1])
        zw = rows[..., q:].transpose(0, 1, 3, 2, 4).reshape(*rows.shape[:2], q, -1)
        each_ww = c[..., q:, q:]
        zz = np.ascontiguousarray(rows[:, :, 0, :, :q])
        return cls(zz, zw, each_ww.sum(axis=1), each_ww, order.argsort(axis=1), products.units)

    @property
    def n(self) -> int:
        return self.zw.shape[-1] // self.ww.shape[-1]

    def take(self, which: Codes) -> "Pooled":
        """Some replicates, for the likelihood alone."""
        if len(which) == len(self.zz) == 1:
            return self
        units = None if self.units is None else attrs.evolve(self.units, rows=self.units.rows[which])
        return Pooled(self.zz[which], self.zw[which], self.ww[which], self.each_ww, self.place, units)

    def solve(self, g: Array, nested: Array) -> "PooledSolve":
        """Apply V⁻¹ for G (R, q, q) and the nested variance (R,)."""
        zz, zw, ww, q = self.zz, self.zw, self.ww, g.shape[-1]
        unit_ww: Array = np.zeros(())
        if self.units is not None:
            means = self.units.gram(self.units.shrink(nested))
            zz, zw, unit_ww = zz + means[..., :q, :q], zw + means[..., :q, q:], means[..., q:, q:]
            ww = ww + unit_ww.sum(axis=1)
        core, gain = gain_of(g[:, None], zz)
        effects, shape = gain @ zw, (len(g), -1, ww.shape[-1])
        total = ww - zw.reshape(shape).mT @ effects.reshape(shape)
        logs = self.n * log_determinant(core) + (
            0 if self.units is None else self.units.log_determinant(nested)
        )
        return PooledSolve(zz, zw, gain, effects, (total + total.mT) / 2, logs, unit_ww)

    def by_cluster(self, solved: "PooledSolve") -> Array:
        """W′V⁻¹W (R, I, w, w), in the clusters' own order."""
        replicates, pools, q, _ = self.zw.shape
        zw, effects = (
            x.reshape(replicates, pools, q, self.n, -1).swapaxes(2, 3) for x in (solved.zw, solved.effects)
        )
        explained = (zw.mT @ effects).reshape(self.each_ww.shape)[np.arange(replicates)[:, None], self.place]
        return self.each_ww + solved.unit_ww - (explained + explained.mT) / 2


@attrs.frozen(eq=False)
class PooledSolve:
    """As `Solved`, in the layout of `Pooled`."""

    zz: Array
    zw: Array
    gain: Array
    effects: Array
    total: Array  # Σ W′V⁻¹W, (R, w, w)
    log_determinant: Array  # (R,)
    #: The part of each cluster's W′R⁻¹W that comes from the means of nested units.
    unit_ww: Array


def _alike(zz: Array) -> tuple[Codes, int]:
    """An order (R, I) of the clusters, and the largest n for which each run of n in it has one Z′Z (R, I, q²)."""
    replicates, clusters, size = zz.shape
    order = (zz @ np.sqrt(np.arange(2.0, size + 2))).argsort(axis=1)
    ordered = zz[np.arange(replicates)[:, None], order]
    changes = (np.abs(ordered[:, 1:] - ordered[:, :-1]) > 1e-14 * ordered[:, 1:]).any(axis=(0, 2))
    return order, math.gcd(clusters, *(np.flatnonzero(changes) + 1).tolist())
