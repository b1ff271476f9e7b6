"""The variances and df rules that need only each cluster's score u and information B.

With M = (ΣB)⁻¹, a sandwich is Σ aa′ for some adjusted M u.
"""

import numpy as np

from crtfit.plugin import Array, DfRule, Estimate, ModelError, Variance, hookimpl

crtfit_contract = 1


def model(estimate: Estimate) -> Array:
    return estimate.bread


def cr0(estimate: Estimate) -> Array:
    return _outer(estimate.scores @ estimate.bread)


def cr1(estimate: Estimate) -> Array:
    return cr0(estimate) * estimate.n_clusters / (estimate.n_clusters - 1)


def cr1p(estimate: Estimate) -> Array:
    clusters, p = estimate.scores.shape
    if clusters <= p:
        raise ModelError(
            f"CR1P multiplies by I/(I − p), so it needs more clusters ({clusters}) than coefficients ({p}). "
            "Use CR3, CR2 or CR1, or fewer coefficients."
        )
    return cr0(estimate) * clusters / (clusters - p)


def cr1s(estimate: Estimate) -> Array:
    return cr1(estimate) * (estimate.nobs - 1) / (estimate.nobs - len(estimate.params))


def cr3(estimate: Estimate) -> Array:
    return _outer(estimate.influence)


def bc1(estimate: Estimate) -> Array:
    one_sided = estimate.influence.T @ estimate.scores @ estimate.bread
    return (one_sided + one_sided.T) / 2


def kc(estimate: Estimate) -> Array:
    values, vectors = np.linalg.eigh(estimate.remainder)
    if values.min() <= 0:
        raise ModelError("KC does not exist here, since a cluster's leverage exceeds 1. Use CR3 or BC1.")
    scores = (estimate.scores @ estimate.root)[:, None, :] @ vectors / np.sqrt(values)[:, None, :]
    return _outer((scores @ vectors.mT)[:, 0] @ estimate.root.T)


def fg(estimate: Estimate) -> Array:
    leverage = (estimate.information * estimate.bread).sum(axis=2)
    return _outer(estimate.scores / np.sqrt(1 - np.minimum(0.75, leverage)) @ estimate.bread)


def mbn(estimate: Estimate) -> Array:
    """With the defaults of SAS's PROC GLIMMIX: d = 2 and r = 1."""
    clusters, p = estimate.scores.shape
    scores = estimate.scores @ estimate.root
    rank = p if clusters >= p else np.linalg.matrix_rank(scores, rtol=1e-6)
    design_effect = max(1.0, (scores**2).sum() / max(rank, 1))
    return cr1s(estimate) + (p / (clusters - p) if clusters > 3 * p else 0.5) * design_effect * estimate.bread


def _outer(rows: Array) -> Array:
    return rows.T @ rows


def clusters_df(estimate: Estimate, variance: str, contrasts: Array) -> Array:
    df = estimate.n_clusters - 2 * estimate.n_outcomes
    if df < 1:
        raise ModelError(
            f"{estimate.n_clusters} clusters leave no degrees of freedom for {estimate.n_outcomes} outcomes: "
            f"at least {2 * estimate.n_outcomes + 1} are needed. Analyse fewer outcomes together."
        )
    return np.full(len(contrasts), float(df))


def normal_df(estimate: Estimate, variance: str, contrasts: Array) -> Array:
    return np.full(len(contrasts), np.inf)


@hookimpl
def crtfit_variances() -> list[Variance]:
    return [
        Variance("model", model, "model-based", robust=False),
        Variance("CR0", cr0, "cluster-robust, uncorrected", citation="Liang and Zeger 1986"),
        Variance("CR1", cr1, "cluster-robust, times I/(I - 1)", citation="Liang and Zeger 1986"),
        Variance("CR1P", cr1p, "cluster-robust, times I/(I - p)", citation="MacKinnon and White 1985"),
        Variance("CR1S", cr1s, "cluster-robust, with Stata's factor", citation="Liang and Zeger 1986"),
        Variance(
            "CR3", cr3, "cluster-robust, Mancl-DeRouen", aliases=("MD",), citation="Mancl and DeRouen 2001"
        ),
        Variance("KC", kc, "cluster-robust, Kauermann-Carroll", citation="Kauermann and Carroll 2001"),
        Variance(
            "BC1", bc1, "cluster-robust, one-sided Kauermann-Carroll", citation="Kauermann and Carroll 2001"
        ),
        Variance("FG", fg, "cluster-robust, Fay-Graubard", citation="Fay and Graubard 2001"),
        Variance(
            "MBN", mbn, "cluster-robust, Morel-Bokossa-Neerchal", citation="Morel, Bokossa and Neerchal 2003"
        ),
    ]


@hookimpl
def crtfit_df_rules() -> list[DfRule]:
    return [
        DfRule("clusters", clusters_df, "t on the number of clusters less 2 for each outcome"),
        DfRule("normal", normal_df, "the normal distribution"),
    ]
