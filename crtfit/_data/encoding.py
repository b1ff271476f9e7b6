"""All that is asked of formulaic once the data are known: which columns X has, and the values of expressions."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple, cast

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import FactorValues, NAAction, PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from crtfit._errors import CrtfitError, DataError, unknown
from crtfit._formula.expression import Expression
from crtfit._formula.spec import ModelSpec
from crtfit._types import Array, Codes

#: Marks a bare column as formulaic gets it, ready encoded, so that `period` and `I(period)` can differ.
_BARE = "\0"
#: Columns by name: NumPy arrays of numbers, or pandas Categoricals without unused levels.
Table = Mapping[str, Any]
#: For each of a formula's bare columns, the names of its levels; none if it is a number.
Labels = tuple[tuple[str, ...], ...]


class Encoding(NamedTuple):
    """What formulaic made of a mean model. Its p columns have names, and each uses some of the data's."""

    state: formulaic.ModelSpec
    names: tuple[str, ...]
    uses: tuple[frozenset[str], ...]


class Recipe(NamedTuple):
    """Column j of X is `scale[j]` times the product of the rows `picks[:, j]` of the stacked bare columns."""

    picks: Codes  # (most factors in a term, p); 0 picks a row of ones
    scale: Array  # (p,)

    def apply(self, blocks: list[Any], rows: int) -> Array:
        """X (rows, p), from each bare column as a row of numbers or as a row of indicators for each level."""
        stacked = np.concatenate([np.ones((1, rows)), *blocks])
        x = stacked.T.take(self.picks[0], axis=1) * self.scale
        for picks in self.picks[1:]:
            with np.errstate(all="ignore"):
                x *= stacked.T.take(picks, axis=1)
        return x


@lru_cache(maxsize=256)
def recipe_of(spec: ModelSpec, labels: Labels) -> tuple[Encoding, Recipe]:
    """For a mean model of bare columns, formulaic's choices depend only on the levels, so it is asked once.

    Row r of the probe sets the r-th number or indicator to 0 and the rest to 1, which shows where that is used.
    """
    edges = np.cumsum([0, *(len(levels) or 1 for levels in labels)])
    probe = 1 - np.eye(edges[-1], edges[-1] + 1, 1)
    encoding, x = encode(spec, labels, np.split(probe, edges[1:])[:-1], {}, probe.shape[1])
    uses = (x == 0) & (x[0] != 0)
    order = np.argsort(~uses, axis=0, kind="stable")[: max(uses.sum(axis=0).max(), 1)]
    return encoding, Recipe(order * np.take_along_axis(uses, order, axis=0), x[0])


def encode(
    spec: ModelSpec, labels: Labels, blocks: list[Any], table: Table, rows: int, known: Encoding | None = None
) -> tuple[Encoding, Array]:
    """X (rows, p), from the bare columns' `blocks` and the expressions' `table`; transforms learn unless `known`."""
    context = {
        name + _BARE: _encoded(block, levels)
        for name, block, levels in zip(spec._bare_columns, blocks, labels, strict=True)
    }
    columns = {name: table[name] for factor in spec._expressions for name in factor.columns}
    with _explained(spec):
        data = pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)
        matrix = PandasMaterializer(data, context).get_model_matrix(known.state if known else _marked(spec))
    return known or _describe(spec, cast(formulaic.ModelSpec, matrix.model_spec)), np.asarray(
        matrix, dtype=float
    )


def evaluate(spec: ModelSpec, expression: Expression, table: Table) -> Array:
    """An outcome or offset that is written as an expression."""
    with _explained(spec):
        context = TRANSFORMS | {name: pd.Series(table[name]) for name in expression.columns}
        return np.asarray(stateful_eval(expression.text, context, None, None, None), dtype=float)


def _marked(spec: ModelSpec) -> formulaic.ModelSpec:
    def mark(factor: Factor) -> Factor:
        bare = factor.eval_method is Factor.EvalMethod.LOOKUP or factor.expr == spec._exposure_column
        return Factor(factor.expr + _BARE, eval_method="lookup") if bare else factor

    terms = [Term([mark(factor) for factor in term.factors]) for term in spec.terms]
    return formulaic.ModelSpec(formulaic.SimpleFormula(terms), output="numpy", na_action=NAAction.IGNORE)


def _encoded(block: Any, levels: tuple[str, ...]) -> Any:
    """A number as it is, and a factor's indicators under formulaic's names for treatment contrasts."""
    if not levels:
        return FactorValues(block[0], kind="numerical", encoded=True)
    return FactorValues(
        {_BARE + level: column for level, column in zip(levels, block, strict=True)},
        kind="categorical",
        encoded=True,
        spans_intercept=True,
        drop_field=_BARE + levels[0],
        format_reduced="{name}[T.{field}]",
    )


def _describe(spec: ModelSpec, state: formulaic.ModelSpec) -> Encoding:
    columns = {factor.text: factor.columns for factor in spec.factors}
    uses = [
        frozenset(name for factor in term.factors for name in columns.get(factor.expr.replace(_BARE, ""), ()))
        for term, positions in state.term_indices.items()
        for _ in positions
    ]
    return Encoding(state, tuple(name.replace(_BARE, "") for name in state.column_names), tuple(uses))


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
            raise spec._locate(missing.name).error(
                unknown("transform", missing.name, [*known, "offset", "exposure_time"])
            ) from error
        reason = str(error).replace(_BARE, "")
        raise spec._locate(spec.formula).error(
            f"Cannot evaluate the formula on these data: {reason}"
        ) from error
