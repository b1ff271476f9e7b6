"""A draft of a fit's methods and results, for a paper."""

import math
from contextlib import suppress

import numpy as np
import pandas as pd

import crtfit
from crtfit._errors import CrtfitError, listing, plural
from crtfit._inference.contrasts import estimates
from crtfit._report.description import Description
from crtfit._report.sensitivity import effects
from crtfit._results.fit import Fit
from crtfit._results.fit_summary import method
from crtfit._results.summary import cell

_ICCS = {
    "icc": "intracluster correlation",
    "within_period": "within-period intracluster correlation",
    "between_period": "between-period intracluster correlation",
    "cac": "cluster autocorrelation",
    "within_subject": "correlation within a nested unit",
    "endpoint_specific": "intracluster correlation",
    "inter_subject": "correlation between two people of a cluster",
    "intra_subject": "correlation within a person",
}


def paragraphs(fit: Fit, found: Description) -> list[str]:
    """The data, the analysis and the result. Nothing is said of randomisation, which data cannot show."""
    return [" ".join(part) for part in (_data(fit, found), _analysis(fit, found), _results(fit)) if part]


def _data(fit: Fit, found: Description) -> list[str]:
    frame, layout = fit.frame, found._layout
    counted = f"{frame.total:,.0f} observations" + f" (in {plural(fit.nobs, 'row')} of counts)" * bool(
        frame.trials
    )
    over = f" over {plural(len(layout.periods), 'period')} ({layout.period})" * bool(layout.periods)
    text = [f"We analysed {counted} from {fit.n_clusters:,} clusters ({frame.spec.cluster}){over}."]
    if found.kind is not None:
        table = found.sequences
        clear = table["clusters"][table["sequence"] != "unclear"]
        shares = (
            f"{plural(clear.iloc[0], 'cluster')} each"
            if clear.nunique() == 1
            else f"{listing(clear)} clusters"
        )
        unclear = f"; the sequence of {fit.n_clusters - clear.sum()} more cannot be told" * (
            len(clear) < len(table)
        )
        noun = "group" if found.kind == "parallel" else "sequence"
        text.append(
            f"The data follow a {found.kind} design, with {plural(len(clear), noun)} of {shares}{unclear}."
        )
    for unit, _, low, median, _, high, cv in found.sizes.itertuples(index=False):
        spread = f"a median of {median:,.10g} observations (range {low:,} to {high:,}; "
        spread += f"coefficient of variation {cv:.2f})"
        text.append(
            f"Each {'observed ' * (unit != 'cluster')}{unit} had {f'{low:,} observations' if low == high else spread}."
        )
    for outcome, rows in found.tidy().groupby("outcome", sort=False) if layout.treatment else ():
        counts = rows[["n", "clusters", "condition"]].to_numpy()
        numbers = (
            f"{n:,} from {plural(clusters, 'cluster')} had {condition}" for n, clusters, condition in counts
        )
        text.append(f"Of the observations of {outcome!s}, {listing(numbers)}.")
    if dropped := len(frame.sample.index) - fit.nobs:
        lacking = listing(f"{name} in {count:,}" for name, count in frame.sample.dropped.items())
        text.append(f"We left out {dropped:,} of {len(frame.sample.index):,} rows as incomplete ({lacking}).")
    if np.isnan(frame.groups.mean).any():
        text.append("Rows that lacked some outcomes contributed the others.")
    return text


def _cited(words: str, citation: str) -> str:
    return f"{words} ({citation})" if citation else words


def _random_effects(fit: Fit) -> bool:
    """Whether the fit has any. Under `ind` alone, a mixed model is an ordinary regression."""
    frame = fit.frame
    return fit._analysis.estimator.conditional and bool(
        frame.model.own or frame.spec.slope or frame.spec.nested
    )


def _analysis(fit: Fit, found: Description) -> list[str]:
    frame, analysis, inference = fit.frame, fit._analysis, fit._inference
    spec, family, estimator = frame.spec, frame.family, analysis.estimator
    # The linear mixed model cites the inventors of REML, which a fit by maximum likelihood does not use.
    citation = (
        "" if estimator.name == "lmm" and not analysis.options.get("reml", True) else estimator.citation
    )
    name = method(fit)
    name = name[0].lower() + name[1:] if name[1:2].islower() else name
    article = "a " if " model" in name else ""
    text = [
        f"We modelled {listing(frame.outcomes)} with {_cited(article + name, citation)}, using the "
        f"{family.name.replace('gau', 'Gau').replace('poi', 'Poi')} family and the {family.link.name} link.",
        f"The mean model was {spec.mean_span.text}.",
    ]
    if frame.exposure:
        text.append(f"The log of {frame.exposure} was an offset.")
    if len(found.periods) > 1:
        period = str(found._layout.period)
        using = [x for x in spec.factors if period in x.columns]
        categorical = len(frame.mean_model.columns_of(period)) >= len(found.periods) - 1
        text.append(
            "Each period had its own fixed effect."
            if categorical
            else f"Time entered it through {listing(x.text for x in using)}."
            if using
            else f"It had no term in {period}."
        )
    if spec.exposure_time:
        text.append(
            "The effect was allowed to differ with the number of periods on treatment (Kenny et al. 2022)."
        )
    structure = frame.model.structure.description
    if not frame.model.own:
        alone = " (working independence)" * (not spec.slope and not spec.nested)
        text.append(f"The structure had no effect or correlation common to a whole cluster{alone}.")
        if estimator.conditional and not _random_effects(fit):
            text.append("With no random effects, the model was an ordinary regression.")
    elif estimator.conditional:
        text.append(f"Clustering was modelled by random effects, whose structure was {structure}.")
    else:
        text.append(f"The working correlation within clusters was {structure}.")
    if spec.slope:
        link = "correlated with" if spec.correlated else "independent of"
        text.append(
            f"The effect of {spec.slope} varied at random between clusters, {link} their other effects."
        )
    if spec.nested:
        text.append(f"Observations of the same {spec.nested} within a cluster had a further correlation.")
    if analysis.estimand:
        text.append(
            f"The estimand was the {analysis.estimand} average: each {analysis.estimand} had equal weight."
        )
    if options := {name: x for name, x in analysis.options.items() if name not in ("reml", "fixed")}:
        text.append(f"The options were {listing(f'{name} = {x}' for name, x in options.items())}.")
    if fixed := analysis.options.get("fixed"):
        text.append(f"We fixed {listing(f'{name} at {x}' for name, x in fixed.items())}.")
    variance, rule = inference.variance, inference.rule
    about = "; ".join(filter(None, [variance.description, variance.citation]))
    text.append(f"Standard errors came from the {_cited(f'{variance.name} variance', about)}.")
    df = fit.df.dropna().unique()
    if len(df) == 1 and not rule.citation:
        basis = "the normal distribution" if np.isinf(df[0]) else f"t with {df[0]:g} degrees of freedom"
    else:
        basis = _cited(rule.description or rule.name, rule.citation)
    text.append(f"Two-sided tests and 95% confidence intervals used {basis}.")
    return [*text, f"The software was crtfit {crtfit.__version__}."]


def _interval(row: "pd.Series[float]") -> str:
    limits = row[["conf_low", "conf_high"]]
    if limits.isna().any() or math.isclose(*limits):
        return cell(row["estimate"])
    p = cell(row.get("p_value"), "p_value")
    test = "" if p == "-" else f"; p < {p[1:]}" if p[0] == "<" else f"; p = {p}"
    return f"{cell(row['estimate'])} (95% CI {' to '.join(map(cell, limits))}{test})"


def _results(fit: Fit) -> list[str]:
    if not fit.converged:
        return ["The fit did not converge, so no result is stated."]
    frame, analysis, text = fit.frame, fit._analysis, []
    ratio, conditional = frame.family.link.name != "identity", _random_effects(fit)
    try:
        table = estimates(fit, effects(frame), "").tidy(ratio)
        kind = ("cluster-specific " if conditional else "population-averaged ") * ratio + frame.family.measure
        with suppress(CrtfitError):
            control, treated = frame.treatment_levels
            text.append(f"We compared {frame.treatment} = {treated} with {frame.treatment} = {control}.")
        named = len(table) > 1 or not text or table["term"][0] not in frame.names
        noun = kind if text else "exponentiated coefficient" if ratio else "coefficient"
        text += [f"The {noun}{f' ({row.term})' * named} was {_interval(row)}." for _, row in table.iterrows()]
    except CrtfitError as error:
        text.append(f"[No effect is stated. {error}]")
    if frame.family.name == "binomial" and ratio:
        with suppress(CrtfitError):
            table = fit.marginal_effects().tidy()
            # Unless the conditions are coded 0 and 1, the label goes on to name them.
            row = table[table["term"].str.startswith("risk difference")].iloc[0]
            whom = "clusters, each with equal weight" if analysis.estimand == "cluster" else "participants"
            text.append(f"Standardised to the trial's {whom}, the risk difference was {_interval(row)}.")
    with suppress(CrtfitError):
        for _, row in fit.icc().iterrows():
            name = row["name"].removeprefix("latent_")
            scale = ", on the latent scale," * (name != row["name"])
            where = f" for {row['condition']}" if row["condition"] else ""
            text.append(f"The {_ICCS.get(name, f'correlation {name}')}{where}{scale} was {_interval(row)}.")
    return text
