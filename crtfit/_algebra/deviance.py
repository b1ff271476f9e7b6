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
from crtfit._algebra.products import Products, Solved, Units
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


def profile(solved: Solved, df: float, scale: Array | None, reml: bool) -> tuple[Array, Array, Array]:
    """The deviance at the best β, and at the best σ² unless `scale` (R,) gives it.

    Also returns σ² (R,) and the Cholesky factor of Σ W′V⁻¹W (R, w, w). `df` is N − p for REML, else N.
    """
    factor = np.linalg.cholesky(solved.total())
    diagonal = np.diagonal(factor, axis1=1, axis2=2)
    squares = diagonal[:, -1] ** 2
    variance = squares / df if scale is None else scale
    value = df * np.log(2 * np.pi * variance) + squares / variance + solved.log_determinant()
    return value + 2 * np.log(diagonal[:, :-1]).sum(axis=1) if reml else value, variance, factor


def deviance(
    products: Products, model: CovarianceModel, theta: Array, df: float, scale: Array | None, reml: bool
) -> Deviance:
    """The deviance at θ (R, k), with its derivatives."""
    solved = products.solve(model.matrix(theta), model.nested_variance(theta))
    value, variance, factor = profile(solved, df, scale, reml)
    whiten = np.linalg.inv(factor).mT
    standardised = factor[:, -1, -1] / np.sqrt(variance)
    whiten[:, :, -1] *= standardised[:, None]

    replicates, q = len(theta), products.q
    h, f = solved.z[..., :q], solved.z[..., q:] @ whiten[:, None]
    first_g, second_g = model.derivatives(theta)
    traces = _traces_of_g(h, f, first_g)
    if products.units is not None:
        traces = _with_nested(traces, solved, products.units, whiten, f, first_g)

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
        columns = (f if reml else f[..., -1:]).mT.reshape(replicates, -1, q)
        by_g = h.sum(axis=1) - columns.mT @ columns
        m = second_g.shape[1]
        hessian[:, :m, :m] += (second_g * by_g[:, None, None]).sum(axis=(3, 4))
    gradient = np.column_stack([single - over_r, df - standardised**2])
    potential = np.column_stack([np.diagonal(traces.double, axis1=1, axis2=2), information[:, k, k]])
    return Deviance(Local(value, gradient, hessian, information), potential)


def _traces_of_g(h: Array, f: Array, first_g: Array) -> _Traces:
    """For V_k = Z G_k Z′, from H = Z′V⁻¹Z (R, I, q, q) and F = Z′V⁻¹W (R, I, q, w)."""
    replicates, clusters, q, w = f.shape
    m = first_g.shape[1]
    x, r = f[..., :-1], f[..., -1:]
    # Clusters are laid end to end, so that each product is one large multiplication.
    stack = np.stack([h, x @ x.mT, r * r.mT]).reshape(3, replicates, 1, clusters * q, q)
    times_g = (stack @ first_g).reshape(3, replicates, m, clusters, q, q)
    flat = times_g.reshape(3, replicates, m, clusters * q * q)
    double = flat @ times_g[0].mT.reshape(flat.shape[1:]).mT
    wide = f.transpose(0, 2, 1, 3).reshape(replicates, 1, q, clusters * w)
    first = wide.reshape(replicates, 1, -1, w).mT @ (first_g @ wide).reshape(replicates, m, q * clusters, w)
    return _Traces((first_g * h.sum(axis=1)[:, None]).sum(axis=(2, 3)), double[0], first, double[1:])


def _with_nested(
    traces: _Traces, solved: Solved, units: Units, whiten: Array, f: Array, first_g: Array
) -> _Traces:
    """Add the nested variance, whose V_k is the diagonal D of unit weights in the basis of `Units`."""
    q, d = solved.z.shape[-2:]
    shrink = 1 / (1 + np.multiply.outer(solved.nested, units.weight))
    ratio = units.weight * shrink
    once, twice = units.gram(ratio * shrink), units.gram(ratio**2 * shrink)
    # V⁻¹[Z, W] = R⁻¹ U Φ.
    phi = np.broadcast_to(np.eye(d), once.shape).copy()
    phi[..., :q, :] -= solved.effects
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
