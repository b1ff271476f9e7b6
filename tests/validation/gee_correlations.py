"""Coverage of GEE's ICC intervals, and fits at a tiny ICC: `python -m tests.validation.gee_correlations`."""

import warnings

import numpy as np
import pandas as pd

import crtfit
from tests.support.trials import wedge

REPLICATES = 2_000


def parallel(rng, sizes, icc, family, risks=(0.3, 0.3)):
    """A two-arm trial whose marginal ICC is exactly `icc`: beta-binomial, or Gaussian."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    if family == "binomial":
        risk, strength = np.resize(risks, len(sizes)), 1 / icc - 1
        y = rng.binomial(1, rng.beta(strength * risk, strength * (1 - risk))[cluster])
    else:
        y = rng.normal(0, icc**0.5, len(sizes))[cluster] + rng.normal(0, (1 - icc) ** 0.5, len(cluster))
    return pd.DataFrame({"cluster": cluster, "trt": cluster % 2, "y": y})


def coverage(label, fits, truth):
    tables = pd.concat([fit.icc() for fit in fits])
    for name, value in truth.items():
        x = tables[tables["name"] == name]
        covered = ((x["conf_low"] <= value) & (value <= x["conf_high"])).mean()
        errors = f"mean error {x['std_error'].mean():.4f}, SD {x['estimate'].std():.4f}"
        print(f"{label}, {name}: {covered:.1%} of {len(x)} intervals cover; {errors}", flush=True)


def tiny_icc(rng):
    failed, shrunk, covered = 0, [], []
    for _ in range(REPLICATES):
        sizes = np.maximum(rng.gamma(1 / 0.75**2, 50 * 0.75**2, 12).round().astype(int), 2)
        data = parallel(rng, sizes, 0.001, "binomial")
        try:
            fit = crtfit.fit("y ~ trt | exch(cluster)", data, family="binomial")
        except crtfit.CrtfitError:
            failed += 1
            continue
        failed += not (fit.converged and np.isfinite(fit.bse).all())
        shrunk.append(any("shrunk" in x for x in fit.warnings))
        covered.append(fit.pvalues["trt"] > 0.05)
    print(
        f"12 clusters, size CV 0.75, ICC 0.001: {failed} of {REPLICATES} fail; {np.mean(shrunk):.1%} are shrunk; "
        f"coverage of the effect {np.mean(covered):.1%}, and {np.mean(covered, where=shrunk):.1%} of the shrunk"
    )


def main():
    warnings.simplefilter("ignore", crtfit.CrtfitWarning)
    tiny_icc(np.random.default_rng(1))
    for family in ("binomial", "gaussian"):
        rng = np.random.default_rng(2)
        trials = (parallel(rng, [50] * 30, 0.05, family, (0.3, 0.4)) for _ in range(REPLICATES))
        fits = (crtfit.fit("y ~ trt | exch(cluster)", x, family=family, estimator="gee") for x in trials)
        coverage(f"30 clusters of 50, {family}", fits, {"icc": 0.05})
    trials = (wedge(30, 4, 20, seed=k, cohort=True, cluster=0.05, cell=0.025) for k in range(REPLICATES // 4))
    formula = "y ~ period + trt | nex(cluster, period) + nested(person)"
    truth = {"within_period": 0.075, "between_period": 0.05, "within_subject": 0.45}
    coverage(
        "cohort stepped wedge, 30 × 4 × 20",
        (crtfit.fit(formula, x, estimator="gee") for x in trials),
        {name: value / 1.475 for name, value in truth.items()} | {"cac": 2 / 3},
    )


if __name__ == "__main__":
    main()
