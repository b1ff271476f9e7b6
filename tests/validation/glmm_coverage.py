"""Coverage of the default intervals of `pql` and `glmm` at 16 clusters, under a misspecified structure.

Run as `python -m tests.validation.glmm_coverage [REPLICATES]`. It fails if any coverage is outside 93–97.5%.
"""

import sys
import warnings

import numpy as np

import crtfit
from tests.support.trials import wedge

EFFECT = 0.3
#: The simulated truth, in the arguments of `wedge`, and the structure that is fitted to it.
SCENARIOS = {
    "decay": ({"cluster": 0.0, "cell": 0.25, "decay": 0.6}, "exch"),
    "nex + slope": ({"cluster": 0.15, "cell": 0.05, "slope": 0.15}, "nex"),
}
#: The outcome, its options and its true effect: `wedge` halves the linear predictor of its counts.
OUTCOMES = {
    "binomial": ("event", {}, EFFECT),
    "poisson": ("visits", {"exposure": "years"}, EFFECT / 2),
}


def covers(formula, data, truth, **options):
    """Whether the default and the model-based interval hold the truth. A failed fit holds nothing."""
    try:
        fit = crtfit.fit(formula, data, **options)
    except crtfit.ModelError:
        return False, False, True
    limits = [x.conf_int().loc["trt"] for x in (fit, fit.with_variance("model"))]
    return *(fit.converged and low <= truth <= high for low, high in limits), not fit.converged


def main(replicates=2000):
    warnings.simplefilter("ignore", crtfit.CrtfitWarning)
    print(
        "| truth | fitted | family | estimator | default | `model` | failed |\n|---|---|---|---|---|---|---|"
    )
    met = True
    for name, (truth, structure) in SCENARIOS.items():
        found = {(family, estimator): [] for family in OUTCOMES for estimator in ("pql", "glmm")}
        for seed in range(replicates):
            data = wedge(16, 5, 20, seed=seed, effect=EFFECT, **truth)
            for (family, estimator), results in found.items():
                outcome, options, effect = OUTCOMES[family]
                formula = f"{outcome} ~ period + trt | {structure}(cluster, period)"
                results.append(covers(formula, data, effect, family=family, estimator=estimator, **options))
        for (family, estimator), results in found.items():
            default, model, failed = np.mean(results, axis=0)
            met &= 0.93 <= default <= 0.975
            cells = (name, structure, family, estimator, f"{default:.1%}", f"{model:.1%}", f"{failed:.1%}")
            print(f"| {' | '.join(cells)} |", flush=True)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
