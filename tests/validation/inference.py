"""The permutation test's level, the exposure-time average's bias, and the coverage of ICC intervals."""

import sys
import warnings

import numpy as np

import crtfit
from tests.support.trials import wedge

FORMULA = "y ~ period + trt | nex(cluster, period)"


def permutation_level(replicates):
    """Rejections at 5% under the sharp null, with a misspecified structure and unequal sizes."""
    rejected = []
    for seed in range(replicates):
        data = wedge(12, 4, 20, seed=seed, effect=0.0, cluster=0.0, cell=0.1, decay=0.5)
        data = data[data["person"] % 20 < np.random.default_rng(seed).integers(3, 21, 13)[data["cluster"]]]
        fit = crtfit.fit("y ~ period + trt | exch(cluster, period)", data)
        rejected.append(fit.permutation_test(permutations=39, seed=seed).p_value <= 0.05)
    return np.array(rejected)


def delayed_effect(replicates):
    """The exposure-time average and the constant effect, where the effects are 0, 0, 0.5 and 0.5."""
    found = []
    for seed in range(replicates):
        data = wedge(16, 5, 10, seed=seed, effect=0.0, cluster=0.05, cell=0.01)
        data["y"] += 0.5 * (
            data.sort_values("period").groupby("cluster")["trt"].transform("sum") / 10 - 5 + data["period"]
            > 2
        )
        varying = crtfit.fit(FORMULA.replace("trt", "exposure_time(trt)"), data)
        found.append((varying.exposure_average().params.item(), crtfit.fit(FORMULA, data).params["trt"]))
    return np.array(found).T


def icc_coverage(replicates):
    truth = np.array([0.1 / 1.1, 0.07 / 1.1, 0.7])
    tables = [
        crtfit.fit(FORMULA, wedge(12, 4, 20, seed=seed, cluster=0.07, cell=0.03)).icc()
        for seed in range(replicates)
    ]
    return np.array([(table["conf_low"] <= truth) & (truth <= table["conf_high"]) for table in tables]).T


def report(label, values):
    print(
        f"{label}: {values.mean():.3f} (Monte Carlo error {values.std() / np.sqrt(len(values)):.3f})",
        flush=True,
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Few clusters")
    scale = float(sys.argv[1]) if len(sys.argv) > 1 else 1
    report("permutation test, rejections", permutation_level(int(2000 * scale)))
    for label, values in zip(
        ("exposure-time average", "constant effect"), delayed_effect(int(2000 * scale)), strict=True
    ):
        report(f"{label}, true 0.25", values)
    for label, values in zip(
        ("within_period", "between_period", "cac"), icc_coverage(int(500 * scale)), strict=True
    ):
        report(f"coverage of {label}", values)
