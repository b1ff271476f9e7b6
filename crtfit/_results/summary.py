"""`Summary`: a result laid out for reading, as text or HTML."""

import html
import math
import textwrap
from numbers import Integral, Real

import attrs
import numpy as np
import pandas as pd

_WIDTH = 100


def cell(value: object, column: str = "") -> str:
    """A value as a report prints it: four significant digits, and a dash for one that does not exist."""
    if value is None or value is pd.NA:
        return "-"
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    if math.isnan(number):
        return "-"
    if column == "p_value":
        return "<0.0001" if number < 1e-4 else f"{number:.4f}"
    if (
        isinstance(value, Integral)
        or math.isinf(number)
        or number == 0
        or (column.startswith("df") and number % 1 == 0)
    ):
        return f"{number + 0:.0f}"
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e12 else f"{number:#.4g}".rstrip(".")


def cells(table: pd.DataFrame) -> tuple[list[list[str]], list[bool]]:
    """A table's header and rows as text, and which columns hold numbers."""
    columns = [
        [str(name), *(cell(value, str(name)) for value in table[name].tolist())] for name in table.columns
    ]
    return [list(row) for row in zip(*columns, strict=True)], [dtype.kind in "iuf" for dtype in table.dtypes]


@attrs.frozen(eq=False, repr=False)
class Summary:
    """A title, labelled facts, captioned tables and notes. Print it, or show it in a notebook."""

    title: str
    facts: list[tuple[str, str]] = attrs.Factory(list)
    tables: list[tuple[str, pd.DataFrame]] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)

    def __repr__(self) -> str:
        lines = [self.title, "=" * min(len(self.title), _WIDTH)]
        indent = max((len(label) for label, _ in self.facts), default=0) + 2
        for label, value in self.facts:
            lines += _wrap(value, label.ljust(indent))
        for caption, table in self.tables:
            rows, numeric = cells(table)
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            layout = list(zip(widths, numeric, strict=True))
            lines += ["", caption]
            for row in rows:
                padded = (
                    x.rjust(n) if right else x.ljust(n) for x, (n, right) in zip(row, layout, strict=True)
                )
                lines.append("  ".join(["", *padded]).rstrip())
        if self.notes:
            lines += ["", "Notes", *(line for note in self.notes for line in _wrap(note, "  - "))]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        escape = html.escape
        parts = [f'<div class="crtfit"><h3>{escape(self.title)}</h3><table class="facts">']
        for label, value in self.facts:
            parts.append(
                f"<tr><th {_align(False)}>{escape(label)}</th><td {_align(False)}>{escape(value)}</td></tr>"
            )
        parts.append("</table>")
        for caption, table in self.tables:
            rows, numeric = cells(table)
            parts.append(f"<table><caption>{escape(caption)}</caption>")
            for tag, row in zip(["th"] + ["td"] * len(table), rows, strict=True):
                tagged = (
                    f"<{tag} {_align(right)}>{escape(x)}</{tag}>"
                    for x, right in zip(row, numeric, strict=True)
                )
                parts.append(f"<tr>{''.join(tagged)}</tr>")
            parts.append("</table>")
        if self.notes:
            parts += ["<ul>", *(f"<li>{escape(note)}</li>" for note in self.notes), "</ul>"]
        return "\n".join([*parts, "</div>"])


def _align(right: bool) -> str:
    return f'style="text-align:{"right" if right else "left"}"'


def _wrap(text: str, first: str) -> list[str]:
    rest = " " * len(first)
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
