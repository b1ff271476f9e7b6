"""What every result can do: show itself, and give plain data."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import crtfit
from crtfit._results.summary import WARNING, Summary

#: The version of the JSON that results are saved as.
FORMAT_VERSION = 1


class Result(ABC):
    """A subclass names its `_kind` and defines `summary` and `tidy`."""

    _kind: ClassVar[str]

    @abstractmethod
    def summary(self) -> Summary:
        """The result laid out for reading."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """The main table."""

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings, and all else that a reader should know."""
        return tuple(self.summary().notes)

    def _content(self) -> dict[str, Any]:
        summary = self.summary()
        return {"facts": dict(summary.facts), "table": self.tidy(), "notes": summary.notes}

    def to_dict(self) -> dict[str, Any]:
        """Everything as JSON types. A number that is missing or infinite becomes None."""
        header = {"kind": self._kind, "format_version": FORMAT_VERSION, "crtfit_version": crtfit.__version__}
        content = header | self._content()
        return plain(content if "warnings" in content else content | {"warnings": self._warnings()})

    def _warnings(self) -> list[str]:
        """A subclass states its warnings as `warnings`, or marks them among its summary's notes."""
        marked = [note.replace(WARNING, "", 1) for note in self.summary().notes if WARNING in note]
        return list(dict.fromkeys([*getattr(self, "warnings", ()), *marked]))

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_csv(self) -> str:
        """`tidy()` as CSV, with any warnings in a last column `warning`.

        Text that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        table = self.tidy()
        if warnings := self._warnings():
            rows = table["warning"].fillna("") if "warning" in table else [""] * len(table)
            # A row keeps a warning of its own. Every row has the others, so that no filter loses them.
            table = table.drop(columns="warning", errors="ignore").assign(
                warning=[
                    " ".join(filter(None, [own, *(x for x in warnings if x not in own)])) for own in rows
                ]
            )
        return table.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")

    def to_markdown(self) -> str:
        """`summary()` as Markdown."""
        return self.summary().to_markdown()

    def to_latex(self) -> str:
        """`summary()` as a LaTeX fragment that needs no package."""
        return self.summary().to_latex()

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def plain(value: Any) -> Any:
    """A value in JSON's types; a table becomes a list of rows."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | int) else str(value)


def _inert(value: Any) -> Any:
    runs = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r")
    )
    return f"'{value}" if runs else value
