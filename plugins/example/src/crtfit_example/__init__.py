"""A third-party plugin: the analysis of cluster-level summaries, and the jackknife."""

from crtfit.plugin import DfRule, Estimator, Variance, hookimpl
from crtfit_example import jackknife, summary

crtfit_contract = 1


@hookimpl
def crtfit_estimators() -> list[Estimator]:
    return [
        Estimator(
            "summary",
            summary.fit,
            "Least squares on cluster-level summaries",
            families=["gaussian", "binomial", "poisson"],
            structures=["ind", "exch"],
            default_variance="model",
        )
    ]


@hookimpl
def crtfit_variances() -> list[Variance]:
    return [Variance("jackknife", jackknife.covariance, "cluster-robust, delete-one-cluster jackknife")]


@hookimpl
def crtfit_df_rules() -> list[DfRule]:
    return [DfRule("residual", summary.residual_df, "t on the clusters less the coefficients")]
