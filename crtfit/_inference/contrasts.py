"""Contrasts and Wald tests."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from crtfit._errors import ModelError, OptionError, check_choice, listing, unknown
from crtfit._inference.cautions import missing_errors
from crtfit._inference.hypothesis import Linear, read_hypothesis
from crtfit._inference.wald import t_cdf
from crtfit._results.estimates import Estimates, Test
from crtfit._results.fit_summary import context
from crtfit._results.summary import cautioned
from crtfit._types import Array

if TYPE_CHECKING:
    from crtfit._results.fit import Fit


def estimates(fit: "Fit", linear: Linear, title: str, *notes: str) -> Estimates:
    """Each contrast with its error, df and interval."""
    wald = fit._inference.wald(linear.contrasts, linear.null)
    problems = missing_errors(fit._inference, fit.frame, linear.contrasts, linear.labels, wald)
    if np.isnan(wald.std_error).all():
        raise ModelError(f'{" ".join(problems)} Only a model-based variance, variance="model", gives one.')
    return Estimates(
        context(fit, title, [*map(cautioned, problems), *notes]), linear.labels, wald, fit._on_log_scale
    )


def wald_test(fit: "Fit", linear: Linear, title: str = "Wald test") -> Test:
    """The F test that all the hypotheses hold."""
    inference, estimate = fit._inference, fit.estimate
    contrasts, null = _independent(linear, estimate.root)
    wald, m = inference.wald(contrasts, null), len(contrasts)
    if problems := missing_errors(
        inference, fit.frame, linear.contrasts, linear.labels, inference.wald(linear.contrasts)
    ):
        raise ModelError(f'{" ".join(problems)} Only a model-based variance, variance="model", can test it.')
    scaled = contrasts @ inference.covariance @ contrasts.T / np.outer(wald.std_error, wald.std_error)
    if np.linalg.eigvalsh(scaled)[0] < 1e-10:
        raise ModelError(
            f"The {fit.variance} covariance of these {m} contrasts is singular: {fit.n_clusters} clusters cannot "
            'support so many at once. Test fewer, or use variance="model" or "MBN".'
        )
    scale, df = 1.0, float(wald.df[0])
    if m > 1 and inference.rule.joint is not None:
        scale, df = inference.rule.joint(estimate, fit.variance, contrasts)
    elif (wald.df != df).any():
        raise OptionError(
            f'The df rule {inference.rule.name!r} has no joint test. Use df="clusters" or a number.'
        )
    if not (df > 0 and scale > 0):
        raise ModelError(f"No degrees of freedom are left to test {m} contrasts at once. Test fewer.")
    statistic = float(scale * wald.statistic @ np.linalg.solve(scaled, wald.statistic) / m)
    p_value = special.chdtrc(m, m * statistic) if np.isinf(df) else special.fdtrc(m, df, statistic)
    notes = [f"{len(linear.labels) - m} of the hypotheses follow from the others."] * (m < len(linear.labels))
    if m > 1 and inference.variance.robust and inference.rule.joint is None:
        notes.append(
            "With few clusters, a joint test on a cluster-robust variance can reject too often. "
            'variance="CR2" with df="satterthwaite" gives the HTZ test, which allows for that.'
        )
    return Test(
        context(fit, title, notes, ("Hypothesis", "; ".join(linear.labels))),
        "F",
        statistic,
        m,
        df,
        float(p_value),
    )


def _independent(linear: Linear, root: Array) -> tuple[Array, Array]:
    """Drop the hypotheses that follow from earlier ones, and refuse those that contradict them."""
    whitened = linear.contrasts @ root
    lengths = np.linalg.norm(whitened, axis=1)
    whitened, null, kept = whitened / lengths[:, None], linear.null / lengths, [0]
    for k in range(1, len(whitened)):
        weights = np.linalg.lstsq(whitened[kept].T, whitened[k])[0]
        if np.linalg.norm(whitened[k] - weights @ whitened[kept]) > 1e-8:
            kept.append(k)
        elif abs(null[k] - weights @ null[kept]) > 1e-8 * np.abs(null).max():
            raise OptionError(f"The hypothesis {linear.labels[k]!r} contradicts those before it.")
    return linear.contrasts[kept], linear.null[kept]


def outcome_test(fit: "Fit", term: str, test: str, alternative: str | None) -> Test:
    """Test one term across co-primary outcomes (Yang et al. 2023)."""
    frame = fit.frame
    test = check_choice("test", test, ["omnibus", "homogeneity", "intersection_union"])
    if len(frame.outcomes) < 2:
        raise OptionError("outcome_test() compares several outcomes, and this fit has one. Use wald_test().")
    terms = frame._mean_model.names
    if term not in terms and len(columns := frame.columns_of(term)) == 1:
        term = terms[columns[0]]
    if term not in terms:
        raise OptionError(unknown("term", term, terms))
    if alternative is not None and test != "intersection_union":
        raise OptionError(f"The {test} test has no direction; alternative= is for intersection_union.")
    names = [f"{outcome}~{term}" for outcome in frame.outcomes]
    each = read_hypothesis([{name: 1} for name in names], frame.names)._replace(
        labels=[f"{x} = 0" for x in names]
    )
    if test == "omnibus":
        return wald_test(fit, each, "Omnibus test: no effect on any outcome")
    if test == "homogeneity":
        title = "Homogeneity test: the same effect on every outcome, each in its own units"
        return wald_test(fit, each._replace(labels=names).differences(), title)
    greater = check_choice("alternative", alternative or "greater", ["greater", "less"]) == "greater"
    wald = fit._inference.wald(each.contrasts)
    if problems := missing_errors(fit._inference, frame, each.contrasts, names, wald):
        raise ModelError(" ".join(problems))
    p_values = t_cdf(wald.df, -wald.statistic if greater else wald.statistic)
    weakest = int(p_values.argmax())
    claim = ("Alternative", f"{listing(names)} are all {'above' if greater else 'below'} 0 (one-sided)")
    found = context(
        fit,
        "Intersection-union test: an effect on every outcome",
        [f"The weakest is {names[weakest]}."],
        claim,
    )
    return Test(
        found, "t", float(wald.statistic[weakest]), np.nan, float(wald.df[weakest]), float(p_values[weakest])
    )
