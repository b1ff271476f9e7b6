"""An estimate with a variance and a df rule: errors, tests and intervals for any contrast."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

from crtfit._contracts import DfRule, Variance
from crtfit._errors import check_number
from crtfit._estimate import Estimate
from crtfit._guard import array_from
from crtfit._types import Array, Mask


class Wald(NamedTuple):
    """m estimates, each (m,). An error that does not exist is NaN."""

    estimate: Array
    std_error: Array
    df: Array

    @property
    def statistic(self) -> Array:
        return self.estimate / self.std_error

    @property
    def p_value(self) -> Array:
        return 2 * t_cdf(self.df, -np.abs(self.statistic))

    def interval(self, alpha: float) -> tuple[Array, Array]:
        margin = t_quantile(self.df, 1 - check_number("alpha", alpha, 0, 1) / 2) * self.std_error
        return self.estimate - margin, self.estimate + margin

    def columns(self, alpha: float = 0.05) -> dict[str, Array]:
        """The columns of a tidy table."""
        low, high = self.interval(alpha)
        tests = {"statistic": self.statistic, "df": self.df, "p_value": self.p_value}
        return {
            "estimate": self.estimate,
            "std_error": self.std_error,
            **tests,
            "conf_low": low,
            "conf_high": high,
        }


def t_cdf(df: Array | float, x: Array | float) -> Array:
    return np.where(np.isinf(df), special.ndtr(x), special.stdtr(df, x))


def t_quantile(df: Array | float, probability: float) -> Array:
    return np.where(np.isinf(df), special.ndtri(probability), special.stdtrit(df, probability))


@attrs.frozen(eq=False)
class Inference:
    estimate: Estimate
    variance: Variance
    rule: DfRule
    #: (p, p). It is meaningless in the directions that `sole_clusters` marks.
    covariance: Array

    @classmethod
    def of(cls, estimate: Estimate, variance: Variance, rule: DfRule) -> "Inference":
        p = len(estimate.params)
        covariance = array_from(f"variance {variance.name!r}", (p, p), variance.compute, estimate)
        return cls(estimate, variance, rule, (covariance + covariance.T) / 2)

    def sole_clusters(self, contrasts: Array) -> dict[int, Mask]:
        """The clusters that leave this variance without an error for some contrasts (m, p)."""
        return self.estimate.sole_clusters(contrasts) if self.variance.robust else {}

    def errors(self, contrasts: Array) -> Array:
        """The standard errors (m,) of contrasts (m, p); NaN where none exists."""
        variances = ((contrasts @ self.covariance) * contrasts).sum(axis=1)
        exists = variances > 1e-14 * ((contrasts @ self.estimate.root) ** 2).sum(axis=1)
        for carried in self.sole_clusters(contrasts).values():
            exists &= ~carried
        return np.sqrt(np.where(exists, variances, np.nan))

    def wald(self, contrasts: Array, null: Array | float = 0.0) -> Wald:
        """Inference on `contrasts` (m, p) times β, less `null`."""
        errors = self.errors(contrasts)
        exists = ~np.isnan(errors)
        df = np.full(len(contrasts), np.nan)
        if exists.any():
            arguments = (self.estimate, self.variance.name, contrasts[exists])
            df[exists] = array_from(
                f"df rule {self.rule.name!r}", (int(exists.sum()),), self.rule.compute, *arguments
            )
        return Wald(contrasts @ self.estimate.params - null, errors, df)
