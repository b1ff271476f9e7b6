"""The Gaussian deviance of V = σ²(I + nested · (same unit) + Z G Z′), with its analytic derivatives in θ.

With P = V⁻¹ − V⁻¹X (X′V⁻¹X)⁻¹ X′V⁻¹ and V_k = ∂V/∂θ_k (Harville 1977),

    gradient     tr(P V_k) − y′P V_k P y
    information  tr(P V_k P V_l)
    Hessian      2 y′P V_k P V_l P y − information + (the gradient's formula with V_kl)

where maximum likelihood has V⁻¹ for P within the traces. All arrays have a first axis of R replicates.
"""

from typing import NamedTuple

import numpy as np

from crtfit._algebra.newton import Local
from crtfit._algebra.pooled import Pooled, PooledSolve
from crtfit._algebra.products import Units
from crtfit._structures.model import CovarianceModel
from crtfit._types import Array


class Deviance(NamedTuple):
    """The deviance, and its derivatives in (θ, log σ²)."""

    local: Local
    #: tr(V⁻¹V_k V⁻¹V_k), the information on each parameter if β and the others were known.
    potential: Array

    def in_theta(self, profiled: bool) -> Local:
        """The derivatives in θ alone, with σ² either profiled out or known."""
        value, gradient, *matrices = self.local
        reduced = [
            m[:, :-1, :-1] - m[:, :-1, -1:] * m[:, -1:, :-1] / m[:, -1:, -1:] if profiled else m[:, :-1, :-1]
            for m in matrices
        ]
        return Local(value, gradient[:, :-1], *reduced)


class _Traces(NamedTuple):
    """Sums over clusters. W = [X, r] is scaled so that Σ X′V⁻¹X = I and r = (y − Xβ)/σ."""

    single: Array  # tr(V⁻¹V_k), (R, k)
    double: Array  # tr(V⁻¹V_k V⁻¹V_l), (R, k, k)
    first: Array  # W′V⁻¹V_k V⁻¹W, (R, k, w, w)
    second: Array  # the traces of W′V⁻¹V_k V⁻¹V_l V⁻¹W over X and over r, (2, R, k, k)


def profile(solved: PooledSolve, df: float, scale: Array | None, reml: bool) -> tuple[Array, Array, Array]:
    """The deviance at the best β, and at the best σ² unless `scale` (R,) gives it.

    Also returns σ² (R,) and the Cholesky factor of Σ W′V⁻¹W (R, w, w). `df` is N − p for REML, else N.
    """
    factor = np.linalg.cholesky(solved.total)
    diagonal = np.diagonal(factor, axis1=1, axis2=2)
    squares = diagonal[:, -1] ** 2
    variance = squares / df if scale is None else scale
    value = df * np.log(2 * np.pi * variance) + squares / variance + solved.log_determinant
    return value + 2 * np.log(diagonal[:, :-1]).sum(axis=1) if reml else value, variance, factor


def deviance(
    pooled: Pooled, model: CovarianceModel, theta: Array, df: float, scale: Array | None, reml: bool
) -> Deviance:
    """The deviance at θ (R, k), with its derivatives."""
    nested = model.nested_variance(theta)
    solved = pooled.solve(model.matrix(theta), nested)
    value, variance, factor = profile(solved, df, scale, reml)
    whiten = np.linalg.inv(factor).mT
    standardised = factor[:, -1, -1] / np.sqrt(variance)
    whiten[:, :, -1] *= standardised[:, None]

    # H = Z′V⁻¹Z for each pool, and F = Z′V⁻¹W for its clusters side by side.
    replicates, w = len(theta), whiten.shape[-1]
    h = solved.zz - solved.zz @ solved.gain @ solved.zz
    f = ((solved.zw - solved.zz @ solved.effects).reshape(replicates, -1, w) @ whiten).reshape(
        solved.zw.shape
    )
    r = np.ascontiguousarray(f[..., w - 1 :: w])
    # Summed over each pool: H, and FF′ over X and over r.
    sums = np.empty((3, *h.shape))
    sums[0], sums[2] = pooled.n * h, r @ r.mT
    sums[1] = f @ f.mT - sums[2]
    first_g, second_g = model.derivatives(theta)
    traces = _traces_of_g(h, f, w, sums, first_g)
    if pooled.units is not None:
        traces = _with_nested(traces, solved, pooled.units, nested, whiten, f, first_g)

    k = theta.shape[1]
    over_x, with_r, over_r = (
        traces.first[..., :-1, :-1],
        traces.first[..., :-1, -1],
        traces.first[..., -1, -1],
    )
    information, hessian = np.empty((2, replicates, k + 1, k + 1))
    single, information[:, :k, :k] = traces.single, traces.double
    if reml:
        flat = over_x.reshape(replicates, k, over_x.shape[-1] ** 2)
        single = single - np.trace(over_x, axis1=2, axis2=3)
        information[:, :k, :k] += flat @ flat.mT - 2 * traces.second[0]
    information[:, k, :k] = information[:, :k, k] = single
    information[:, k, k] = df
    hessian[:, :k, :k] = 2 * (traces.second[1] - with_r @ with_r.mT) - information[:, :k, :k]
    hessian[:, k, :k] = hessian[:, :k, k] = over_r
    hessian[:, k, k] = standardised**2
    if second_g is not None:
        by_g = (sums[0] - reml * sums[1] - sums[2]).sum(axis=1)
        m = second_g.shape[1]
        hessian[:, :m, :m] += (second_g * by_g[:, None, None]).sum(axis=(3, 4))
    gradient, potential = np.empty((2, replicates, k + 1))
    gradient[:, :k], gradient[:, k] = single - over_r, df - hessian[:, k, k]
    potential[:, :k], potential[:, k] = traces.double.diagonal(0, 1, 2), df
    return Deviance(Local(value, gradient, hessian, information), potential)


def _traces_of_g(h: Array, f: Array, w: int, sums: Array, first_g: Array) -> _Traces:
    """For V_k = Z G_k Z′. Pools are laid end to end, so that each product is one large multiplication."""
    (replicates, pools, q, _), m = h.shape, first_g.shape[1]
    size, by_pool = pools * q * q, first_g[:, :, None]
    times_g = (sums.reshape(3, replicates, 1, pools * q, q) @ first_g).reshape(3, replicates, m, size)
    double = times_g @ (by_pool @ h[:, None]).reshape(replicates, m, size).mT
    first = f.reshape(replicates, 1, -1, w).mT @ (by_pool @ f[:, None]).reshape(
        replicates, m, f[0].size // w, w
    )
    single = (first_g * sums[0].sum(axis=1)[:, None]).sum(axis=(2, 3))
    return _Traces(single, double[0], first, double[1:])


def _with_nested(
    traces: _Traces, solved: PooledSolve, units: Units, nested: Array, whiten: Array, f: Array, first_g: Array
) -> _Traces:
    """Add the nested variance, whose V_k is the diagonal D of unit weights in the basis of `Units`."""
    q, d, shrink = f.shape[-2], units.rows.shape[-1], units.shrink(nested)
    ratio = units.weight * shrink
    once, twice = units.gram(ratio * shrink), units.gram(ratio**2 * shrink)
    # V⁻¹[Z, W] = R⁻¹ U Φ.
    phi = np.broadcast_to(np.eye(d), once.shape).copy()
    phi[..., :q, :] -= np.concatenate([solved.gain @ solved.zz, solved.effects], axis=-1)
    phi[..., q:] = phi[..., q:] @ whiten[:, None]
    k = solved.gain
    applied = once @ phi
    through = phi.mT @ applied  # [Z, W]′ V⁻¹ D V⁻¹ [Z, W]
    k_once = k @ once[..., :q, :q]

    def with_g(matrices: Array) -> Array:
        return (first_g * matrices.sum(axis=1)[:, None]).sum(axis=(2, 3))

    cross, inner = through[..., :q, q:], applied[..., :q, q:]
    own = (phi[..., q:] * (twice @ phi[..., q:])).sum(axis=(1, 2)) - (inner * (k @ inner)).sum(axis=(1, 2))
    corner = ratio**2 @ units.count + (k_once * k_once.mT - 2 * k * twice[..., :q, :q]).sum(axis=(1, 2, 3))
    over_x = _border(traces.second[0], with_g(cross[..., :-1] @ f[..., :-1].mT), own[:, :-1].sum(axis=1))
    over_r = _border(traces.second[1], with_g(cross[..., -1:] @ f[..., -1:].mT), own[:, -1])
    return _Traces(
        np.column_stack(
            [traces.single, ratio @ units.count - np.trace(k_once.sum(axis=1), axis1=1, axis2=2)]
        ),
        _border(traces.double, with_g(through[..., :q, :q]), corner),
        np.concatenate([traces.first, through[..., q:, q:].sum(axis=1)[:, None]], axis=1),
        np.stack([over_x, over_r]),
    )


def _border(matrix: Array, edge: Array, corner: Array) -> Array:
    return np.block([[matrix, edge[:, :, None]], [edge[:, None, :], corner[:, None, None]]])
