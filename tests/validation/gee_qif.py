"""Coverage of QIF's variances, and of GEE on the same trials: `python -m tests.validation.gee_qif`."""

import warnings

import pandas as pd

import crtfit
from tests.support.trials import parallel

REPLICATES, EFFECT = 1_000, 0.3


def main():
    warnings.simplefilter("ignore", crtfit.CrtfitWarning)
    formula, rows, failed = "y ~ trt + age + sex | exch(cluster)", [], 0
    for seed in range(REPLICATES):
        data = parallel(30, 30, cluster=0.05, effect=EFFECT, ragged=True, seed=seed)
        try:
            qif = crtfit.fit(formula, data, estimator="qif")
        except crtfit.ModelError:
            failed += 1
            continue
        failed += not qif.converged
        fits = {f"qif, {name}": qif.with_variance(name) for name in ("CR0", "BC1", "MD", "KCW", "MDW")}
        for name, fit in (fits | {"gee, CR3": crtfit.fit(formula, data, estimator="gee")}).items():
            low, high = fit.conf_int().loc["trt"]
            rows.append((name, fit.params["trt"], fit.bse["trt"], low <= EFFECT <= high))
    table = pd.DataFrame(rows, columns=["analysis", "estimate", "error", "covers"]).groupby(
        "analysis", sort=False
    )
    print(table.agg({"estimate": "std", "error": "mean", "covers": "mean"}).round(3))
    print(f"{failed} of {REPLICATES} QIF fits failed")


if __name__ == "__main__":
    main()
