"""Parse `outcome [+ outcome ...] ~ mean model | structure [+ extra ...]`."""

import re
from functools import lru_cache

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from crtfit import _limits
from crtfit._errors import FormulaError
from crtfit._formula.expression import Expression, analyse
from crtfit._formula.lme4 import refuse_lme4
from crtfit._formula.operators import BoundedOperators
from crtfit._formula.source import NAME, Span
from crtfit._formula.spec import ModelSpec
from crtfit._formula.structure import parse_structure

_EXAMPLE = "as in: y ~ period + trt | nex(cluster, period)"
_PARSER = DefaultFormulaParser(operator_resolver=BoundedOperators())


def parse(formula: object) -> ModelSpec:
    """Parse a formula. Whether its structure and columns exist is checked later."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, {_EXAMPLE}; this is a {type(formula).__name__}.")
    if len(formula) > _limits.FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {_limits.FORMULA_LENGTH:,}."
        )
    return _parse(re.sub(r"[\n\r\t]", " ", formula).strip())


@lru_cache(maxsize=256)
def _parse(formula: str) -> ModelSpec:
    whole = Span(formula, 0, len(formula))
    left, *sides = whole.split("~")
    if len(sides) != 1:
        raise (sides[-1] if sides else whole).error(f"A formula needs exactly one ~, {_EXAMPLE}")
    refuse_lme4(left, sides[0])
    mean, *bars = sides[0].split("|")
    if len(bars) != 1:
        raise (bars[-1] if bars else whole.part(len(formula))).error(
            f"A formula needs exactly one |, followed by the correlation structure, {_EXAMPLE}"
        )
    outcomes = _outcomes(left)
    terms, factors, offsets = _mean_model(mean)
    spec = ModelSpec(
        formula,
        outcomes,
        terms,
        factors,
        offsets,
        **parse_structure(bars[0]),
        mean_span=mean,
        structure_span=bars[0],
    )
    for outcome in outcomes:
        if outcome.bare and outcome.text in (*spec.covariates, spec.cluster, spec.period, spec.nested):
            raise (
                sides[0]
                .find(outcome.text)
                .error(f"{outcome.text!r} is the outcome, so it cannot stand here.")
            )
    _check_exposure_time(spec)
    return spec


def _check_exposure_time(spec: ModelSpec) -> None:
    for part in (*spec.outcomes, *spec.factors, *spec.offsets):
        if part.bare or not re.search(r"\bexposure_time\(", part.text):
            continue
        at = spec._locate("exposure_time")
        if part not in spec.factors or part.text != spec._exposure_column:
            raise at.error(
                "exposure_time() takes the one treatment column, and stands alone or in an interaction."
            )
        if spec.period is None:
            raise at.error(f"exposure_time() needs the period: {spec.term(spec.structure, 'period')}.")


def _expression(span: Span) -> Expression:
    if match := NAME.fullmatch(span.text):
        return Expression(match[1] or match[2], (match[1] or match[2],))
    expression = analyse(span.text, span)
    if not expression.row_wise or not expression.columns:
        raise span.error(
            "This must be a column, or a simple transform of columns such as log(y) or I(a - b)."
        )
    return expression


def _outcomes(left: Span) -> tuple[Expression, ...]:
    outcomes: list[Expression] = []
    for span in left.split("+"):
        if not span.text:
            raise span.error(f"An outcome is missing here, {_EXAMPLE}")
        if span.text.startswith("cbind("):
            raise span.error("Give the events as the outcome, and the denominators as trials=.")
        if not NAME.fullmatch(span.text) and not span.text.endswith(")"):
            raise span.error("Put a name with spaces or signs in backticks, and arithmetic in I(...).")
        if (outcome := _expression(span)) in outcomes:
            raise span.error("This outcome is given twice.")
        outcomes.append(outcome)
    return tuple(outcomes)


def _mean_model(span: Span) -> tuple[tuple[Term, ...], tuple[Expression, ...], tuple[Expression, ...]]:
    terms: list[Term] = []
    factors: dict[str, Expression] = {}
    offsets = []
    for term in _formulaic_terms(span):
        found = [_factor(x, span) for x in term.factors if x.eval_method is not Factor.EvalMethod.LITERAL]
        if not any(factor.function == "offset" for factor in found):
            terms.append(term)
            factors |= {factor.text: factor for factor in found}
        elif len(term.factors) == 1:
            inner = found[0].text[len("offset(") : -1]
            offsets.append(_expression(Span(inner, 0, len(inner))))
        else:
            raise span.find("offset").error("An offset must stand alone, outside any interaction.")
    if not terms:
        raise span.error("The mean model has no terms. Write 1 for an intercept alone.")
    return tuple(terms), tuple(factors.values()), tuple(offsets)


def _factor(factor: Factor, span: Span) -> Expression:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return Expression(factor.expr, (factor.expr,))
    expression = analyse(factor.expr, span)
    if expression.function in ("factor", "as.factor"):
        raise span.find(expression.function).error("Write C(...) for a factor.")
    if expression.function == "lag":
        raise span.find("lag").error("lag() depends on the order of the rows. Make the lagged column first.")
    return expression


def _formulaic_terms(span: Span) -> list[Term]:
    if not span.text:
        raise span.error("The mean model is missing. Write 1 for an intercept alone.")
    if dots := [part for part in span.split("+") if part.text == "."]:
        raise dots[0].error("A dot would bring in the cluster's id too. Name the covariates.")
    try:
        parsed = Formula.from_spec(span.text, parser=_PARSER)
    # formulaic lets Python's own errors through on some malformed input.
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        RuntimeError,
    ) as e:
        message = str(e).split("\n")[0].rstrip(".")
        marked = re.search(r"^(.*)⧛(.*)⧚", re.sub(r"\x1b\[[\d;]*m", "", str(e)), re.MULTILINE)
        at = span.part(len(marked[1]), len(marked[1]) + len(marked[2])) if marked else span
        raise at.error(f"Cannot read the mean model: {message}.") from e
    if not isinstance(parsed, SimpleFormula):
        raise span.error("The mean model must be a plain sum of terms.")
    return list(parsed)
