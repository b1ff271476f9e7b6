"""The mean model's matrix, built by formulaic from a table with one row for each covariate pattern."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import attrs
import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import FactorValues, NAAction, PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from crtfit import _limits
from crtfit._data.periods import named_like_time
from crtfit._errors import CrtfitError, DataError, ModelError, listing, unknown
from crtfit._formula.expression import Expression
from crtfit._formula.source import quote
from crtfit._formula.spec import ModelSpec
from crtfit._types import Array

#: Marks a bare column as formulaic gets it, ready encoded, so that `period` and `I(period)` can differ.
_BARE = "\0"
#: Columns by name: NumPy arrays of numbers, or pandas Categoricals without unused levels.
Table = Mapping[str, Any]


@attrs.frozen(eq=False)
class MeanModel:
    """A mean model with its levels and transforms settled, ready for any rows."""

    spec: ModelSpec
    encoding: formulaic.ModelSpec
    names: tuple[str, ...]
    #: The levels of each bare column that is a factor.
    levels: Mapping[str, list[Any]]

    @classmethod
    def build(cls, spec: ModelSpec, table: Table, rows: int) -> tuple["MeanModel", Array]:
        """Learn levels and transforms from a table of `rows` rows; also returns its matrix (rows, p)."""
        _check_factors(spec, table)
        levels = {
            name: table[name].categories.tolist() if labelled else np.unique(table[name]).tolist()
            for name in _bare_columns(spec)
            if (labelled := isinstance(table[name], pd.Categorical)) or name == spec.period
        }
        encoding = formulaic.ModelSpec(
            _formula(spec.terms, spec.exposure_column), output="numpy", na_action=NAAction.IGNORE
        )
        matrix = _materialise(spec, encoding, levels, table, rows)
        names = tuple(name.replace(_BARE, "") for name in matrix.model_spec.column_names)
        return cls(spec, matrix.model_spec, names, levels), np.asarray(matrix, dtype=float)

    def matrix(self, table: Table, rows: int) -> Array:
        """X (rows, p) for other rows, whose Categoricals have the levels that the first rows' had."""
        return np.asarray(_materialise(self.spec, self.encoding, self.levels, table, rows), dtype=float)

    def columns_of(self, column: str, alone: bool = True) -> list[int]:
        """The positions of the coefficients that involve a column: by default, it and no other."""
        uses = {factor.text: set(factor.columns) for factor in self.spec.factors}
        found: list[int] = []
        for term, positions in self.encoding.term_indices.items():
            used = set().union(*(uses.get(x.expr.replace(_BARE, ""), ()) for x in term.factors))
            found += positions if used == {column} or (column in used and not alone) else []
        return found


def evaluate(spec: ModelSpec, expression: Expression, table: Table) -> Array:
    """An outcome or offset that is written as an expression."""
    with _explained(spec):
        context = TRANSFORMS | {name: pd.Series(table[name]) for name in expression.columns}
        return np.asarray(stateful_eval(expression.text, context, None, None, None), dtype=float)


@lru_cache(maxsize=256)
def _formula(terms: tuple[Term, ...], derived: str) -> formulaic.SimpleFormula:
    def mark(factor: Factor) -> Factor:
        bare = factor.eval_method is Factor.EvalMethod.LOOKUP or factor.expr == derived
        return Factor(factor.expr + _BARE, eval_method="lookup") if bare else factor

    return formulaic.SimpleFormula([Term([mark(factor) for factor in term.factors]) for term in terms])


def _bare_columns(spec: ModelSpec) -> list[str]:
    return [factor.text for factor in spec.factors if factor.bare or factor.text == spec.exposure_column]


def _materialise(
    spec: ModelSpec, encoding: formulaic.ModelSpec, levels: Mapping[str, list[Any]], table: Table, rows: int
) -> Any:
    """Only expressions go through pandas, which would otherwise take longer than the whole fit."""
    bare = _bare_columns(spec)
    context = {name + _BARE: _encoded(name, table[name], levels.get(name)) for name in bare}
    columns = {
        name: table[name] for factor in spec.factors if factor.text not in bare for name in factor.columns
    }
    with _explained(spec):
        data = pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False) if columns else _no_columns(rows)
        return PandasMaterializer(data, context).get_model_matrix(encoding)


@lru_cache(maxsize=16)
def _no_columns(rows: int) -> pd.DataFrame:
    return pd.DataFrame(index=pd.RangeIndex(rows))


def _encoded(name: str, values: Any, levels: list[Any] | None) -> Any:
    """A number as it is, and a factor as indicators under formulaic's names for treatment contrasts."""
    if levels is None:
        return FactorValues(values, kind="numerical", encoded=True)
    if isinstance(values, pd.Categorical):
        indicators = values.codes == np.arange(len(levels))[:, None]
    elif not (indicators := values == np.array(levels)[:, None]).any(axis=0).all():
        unseen = values[~indicators.any(axis=0)][0]
        raise DataError(
            f"Column {name!r} holds {unseen}, which the fit did not see. Its levels are {listing(levels)}."
        )
    return FactorValues(
        {f"{_BARE}{level}": column for level, column in zip(levels, indicators, strict=True)},
        kind="categorical",
        encoded=True,
        spans_intercept=True,
        drop_field=f"{_BARE}{levels[0]}",
        format_reduced="{name}[T.{field}]",
    )


@contextmanager
def _explained(spec: ModelSpec) -> Iterator[None]:
    """Whatever the user's expressions raise is their mistake. Non-finite values are checked afterwards."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except CrtfitError:
        raise
    except DataMismatchWarning as error:
        levels = str(error).partition(": ")[2].partition(". They")[0]
        levels = re.sub(r"np\.\w+\((.*?)\)", r"\1", levels).strip("{}")
        raise DataError(f"The data hold levels that the mean model does not have: {levels}.") from error
    except Exception as error:
        if isinstance(missing := error.__cause__ or error, NameError) and missing.name:
            known = [name for name in TRANSFORMS if name != "lag"]
            raise spec.locate(missing.name).error(
                unknown("transform", missing.name, [*known, "offset", "exposure_time"])
            ) from error
        reason = str(error).replace(_BARE, "")
        raise spec.locate(spec.formula).error(
            f"Cannot evaluate the formula on these data: {reason}"
        ) from error


def _check_factors(spec: ModelSpec, table: Table) -> None:
    widths = {factor.text: _width(spec, factor, table) for factor in spec.factors}
    for term in spec.terms:
        if math.prod(widths.get(factor.expr, 1) for factor in term.factors) > _limits.COEFFICIENTS:
            raise ModelError(
                f"The term {term} has too many levels: a mean model may have {_limits.COEFFICIENTS} "
                "coefficients. Is it an id, or a number stored as text?"
            )
    total = sum(math.prod(max(widths.get(x.expr, 1) - 1, 1) for x in term.factors) for term in spec.terms)
    if total > _limits.COEFFICIENTS:
        raise ModelError(f"The mean model has {total:,} coefficients; the limit is {_limits.COEFFICIENTS}.")


def _width(spec: ModelSpec, factor: Expression, table: Table) -> int:
    """The number of levels of a factor, or 1 for a number. Refuses one that may not mean what it says."""
    name = factor.text if factor.bare else factor.argument
    if name is None:
        return 1
    values, at = table[name], spec.mean_span.find(name)
    labelled = isinstance(values, pd.Categorical)
    if labelled and factor.function == "I":
        raise at.error(f"I({quote(name)}) asks for a straight line, but {name!r} holds labels. Number them.")
    if factor.function == "C" or (factor.bare and (labelled or name == spec.period)):
        levels = len(values.categories) if labelled else len(pd.unique(values))
        if levels == 1 and name != spec.period:
            raise ModelError(
                f"{name!r} has the one level {str(values[0])!r} in the rows used, so it has no effect to estimate."
            )
        return levels
    if factor.bare and spec.period is None and named_like_time(name) and len(pd.unique(values)) > 2:
        column = quote(name)
        raise at.error(
            f"Is {name!r} a factor or a straight line? For a factor, name it as the period, "
            f"{spec.term(spec.structure, name)}, or write C({column}). For a line, write I({column})."
        )
    if factor.bare and name == spec.cluster:
        raise at.error(
            f"{name!r} is the cluster's id, which is no covariate. For fixed effects write C({quote(name)})."
        )
    return 1
