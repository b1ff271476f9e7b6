"""What a Python expression within a formula uses, found without running it."""

import ast
import re

import attrs

from crtfit import _limits
from crtfit._errors import unknown
from crtfit._formula.source import Span

_MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor", "ceil")
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"} | {
    f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
}
#: Transforms whose value in a row depends on that row alone.
_ROW_WISE = {"I", "C", "Q", "offset", "exposure_time", "log", "log2", "log10", "exp", "abs", *_CONTRASTS} | {
    f"np.{name}" for name in (*_MATHS, "minimum", "maximum", "where")
}
#: Transforms that learn from the whole column.
_BASES = {"poly", "bs", "cr", "cs", "cc"}
_ALLOWED = _ROW_WISE | _BASES | {"center", "scale", "standardize"}
_NOT_COLUMNS = {"np", "contr", "float", "int", "str", "bool", *_CONTRASTS}
_PLAIN_NODES = (
    *(ast.Name, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Load),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)
_BACKTICKS = re.compile(r"""`([^`]*)`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""")


@attrs.frozen
class Expression:
    """A bare column or a Python expression."""

    text: str
    columns: tuple[str, ...]
    bare: bool = True
    #: The outermost function, and the column that is its first argument if that stands bare.
    function: str | None = None
    argument: str | None = None
    row_wise: bool = True
    #: The level that `C(...)` names as the reference.
    reference: object = None
    #: Why a formula from a file or the command line may not hold this; None if it may.
    forbidden: str | None = None


def analyse(text: str, span: Span) -> Expression:
    """Describe a Python expression that stands within `span`."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"_quoted_{len(quoted)}_"
        quoted[alias] = match[1]
        return f" {alias} "

    try:
        tree = ast.parse(_BACKTICKS.sub(stand_in, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise span.find(text).error(f"Cannot read {text!r}.") from error
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        # On whole numbers Python would take it for "exclusive or", and raise no error.
        raise span.find(text).error("Within a function, ^ is not a power. Write **, as in I(age ** 2).")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    forbidden = _forbidden(tree)
    first = _column(tree.args[0]) if isinstance(tree, ast.Call) and tree.args else None
    return Expression(
        text,
        tuple(dict.fromkeys(quoted.get(name, name) for name in _columns(tree))),
        bare=False,
        function=_dotted(tree.func) if isinstance(tree, ast.Call) else None,
        argument=None if first is None else quoted.get(first, first),
        row_wise=forbidden is None and all(_dotted(call.func) in _ROW_WISE for call in calls),
        reference=_reference(calls),
        forbidden=forbidden,
    )


def _reference(calls: list[ast.Call]) -> object:
    """From `contr.treatment(base=...)` or `Treatment(...)`, or else the first of `levels=[...]`."""
    named = [
        value
        for call in calls
        if _dotted(call.func) in ("contr.treatment", "contr.SAS", "Treatment")
        for value in (*call.args, *(keyword.value for keyword in call.keywords))
    ]
    lists = [keyword.value for call in calls for keyword in call.keywords if keyword.arg == "levels"]
    named += [first for x in lists if isinstance(x, ast.List | ast.Tuple) for first in x.elts[:1]]
    try:
        return (
            ast.literal_eval(named[0]) if named and isinstance(named[0], ast.Constant | ast.UnaryOp) else None
        )
    except ValueError:
        return None


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return f"{node.value.id}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _column(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and _dotted(node.func) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) and node.id not in _NOT_COLUMNS else None


def _columns(tree: ast.AST) -> list[str]:
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = (_column(node) for node in ast.walk(tree) if id(node) not in functions)
    return [name for name in found if name is not None]


def _forbidden(tree: ast.AST) -> str | None:
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and _dotted(node.func) not in _ALLOWED:
            return unknown("transform", _dotted(node.func) or "(an expression)", sorted(_ALLOWED, key=len))
        if isinstance(node, ast.Attribute) and _dotted(node) not in _ALLOWED:
            return f"It reads the attribute {node.attr!r}."
        if not isinstance(node, (ast.Attribute, *_PLAIN_NODES)):
            return "It uses Python beyond arithmetic, comparisons and transforms."
        if isinstance(node, ast.BinOp) and _can_explode(node):
            return "It repeats text or a list, or raises a constant to a power; write the value out."
        if isinstance(node, ast.Call) and _dotted(node.func) in _BASES and not _is_small_basis(node):
            return f"A degree or df must be a plain number of at most {_limits.BASIS_SIZE}."
    return None


def _can_explode(node: ast.BinOp) -> bool:
    """Whether a few characters could ask for unbounded time or memory, as `9**9**9` and `[0]*n` do."""
    if isinstance(node.op, ast.Pow | ast.LShift) and not _columns(node):
        return True
    pending = [node.left, node.right]
    while pending:
        operand = pending.pop()
        if isinstance(operand, ast.List | ast.Tuple):
            return True
        if isinstance(operand, ast.Constant) and isinstance(operand.value, str | bytes):
            return True
        if isinstance(operand, ast.Call) and _dotted(operand.func) != "Q":
            pending += [*operand.args, *(keyword.value for keyword in operand.keywords)]
    return False


def _is_small_basis(call: ast.Call) -> bool:
    sizes = [*call.args[1:], *(keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree"))]
    values = [size.value if isinstance(size, ast.Constant) else None for size in sizes]
    return all(isinstance(value, int) and value <= _limits.BASIS_SIZE for value in values)
