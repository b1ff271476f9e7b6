"""CR2 (Bell and McCaffrey 2002) and its df (Pustejovsky and Tipton 2018), as clubSandwich has them."""

from typing import NamedTuple

import numpy as np

from crtfit.plugin import Array, Estimate


class _Adjusted(NamedTuple):
    """In coordinates where V = I and M = I."""

    design: Array  # X, (I, r, p)
    residual: Array  # (I, r)
    weights: Array  # A V⁻¹ X, (I, r, p)


def _adjust(estimate: Estimate) -> _Adjusted:
    """With V = LL′, A = L (L′(V − XMX′)L)^(−½) L′."""
    assert estimate.working is not None
    design, residual, covariance = estimate.working()
    lower = np.linalg.cholesky(covariance)
    whitened = np.linalg.solve(lower, np.concatenate([design @ estimate.root, residual[..., None]], axis=2))
    x, square = whitened[..., :-1], lower.mT @ lower
    values, vectors = np.linalg.eigh(np.eye(x.shape[1]) - x @ x.mT)
    kept = values > estimate.rounding
    # The singular values of a factor keep digits that the eigenvalues of its square would lose.
    left, singular, _ = np.linalg.svd(square @ (vectors * np.sqrt(values * kept)[:, None, :]))
    inverse = 1 / np.where(kept[:, ::-1], singular, np.inf)
    return _Adjusted(x, whitened[..., -1], square @ (left * inverse[:, None, :]) @ (left.mT @ x))


def cr2(estimate: Estimate) -> Array:
    _, residual, weights = _adjust(estimate)
    rows = (residual[:, None, :] @ weights)[:, 0] @ estimate.root.T
    return rows.T @ rows


def satterthwaite(estimate: Estimate, contrasts: Array) -> Array:
    design, _, weights = _adjust(estimate)
    g = weights @ (contrasts @ estimate.root).T
    return _wishart_df(design, g.transpose(2, 0, 1)[..., None])


def hotelling(estimate: Estimate, contrasts: Array) -> tuple[float, float]:
    """The approximate Hotelling test, HTZ."""
    design, _, weights = _adjust(estimate)
    eta = float(_wishart_df(design, (weights @ (contrasts @ estimate.root).T)[None])[0])
    df = eta - len(contrasts) + 1
    return df / eta, df


def _wishart_df(design: Array, g: Array) -> Array:
    """The df (n,) of the Wishart with CR2's total variance, for n sets of m contrasts: g is (n, I, r, m).

    Clusters i and j covary by P_ij = δ_ij g_i′g_i − h_i′h_j with h = X′g. The sums over pairs go through
    p × p matrices, so the work is linear in clusters.
    """
    n, clusters, _, m = g.shape
    h = design.mT @ g
    shared = h.mT @ h
    own = g.mT @ g - shared
    standardise = np.linalg.inv(np.linalg.cholesky(own.sum(axis=1)))[:, None]
    h, shared, own = (
        h @ standardise.mT,
        standardise @ shared @ standardise.mT,
        standardise @ own @ standardise.mT,
    )

    def within(blocks: Array) -> Array:
        return ((blocks**2).sum(axis=(2, 3)) + np.trace(blocks, axis1=2, axis2=3) ** 2).sum(axis=1)

    flat = h.reshape(n, clusters, -1)
    cross = (flat.mT @ flat).reshape(n, -1, m, h.shape[2], m)
    pairs = (cross * (cross + cross.transpose(0, 3, 2, 1, 4))).sum(axis=(1, 2, 3, 4))
    return m * (m + 1) / (pairs - within(shared) + within(own))
