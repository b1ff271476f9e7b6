"""formulaic's operators, refusing what is too large, and what would silently do nothing."""

from collections.abc import Callable
from copy import copy
from typing import Any

from formulaic.errors import FormulaParsingError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator

from crtfit import _limits

_POWERS = ("**", "^")
_PRODUCTS = ("*", ":", "/", "in")


class BoundedOperators(DefaultOperatorResolver):
    """`a*b*c*...` doubles with each name, so a short formula could otherwise exhaust memory."""

    @property
    def operators(self) -> list[Operator]:
        operators = [copy(operator) for operator in super().operators]
        for operator in operators:
            if operator.symbol in _POWERS + _PRODUCTS and operator._to_terms is not None:
                operator._to_terms = _bounded(operator._to_terms, operator.symbol in _POWERS)
            if (operator.symbol, operator.arity) == ("-", 2) and operator._to_terms is not None:
                operator._to_terms = _removing(operator._to_terms)
        return operators


def _bounded(expand: Callable[..., Any], power: bool) -> Callable[..., Any]:
    def to_terms(left: Any, right: Any) -> Any:
        exponent = str(next(iter(right), ""))
        if power and len(left) == 1:
            term = next(iter(left))
            raise FormulaParsingError(
                f"a power of {term} is only {term} again; for a curve write I({term}**{exponent})"
            )
        if power and exponent.isdecimal():
            # A power lists every ordered product before it drops the repeats.
            too_many = max(len(left), 2) ** min(int(exponent), 64) > 40 * _limits.FORMULA_TERMS
        else:
            too_many = len(left) * len(right) > _limits.FORMULA_TERMS
        if too_many:
            raise FormulaParsingError(f"it expands to more than {_limits.FORMULA_TERMS} terms")
        return expand(left, right)

    return to_terms


def _removing(remove: Callable[..., Any]) -> Callable[..., Any]:
    def to_terms(left: Any, right: Any) -> Any:
        if absent := [term for term in right if term not in left and term.degree]:
            raise FormulaParsingError(
                f"a minus removes a term, and {absent[0]} is not there; to subtract, write I(a - b) or offset(-b)"
            )
        return remove(left, right)

    return to_terms
