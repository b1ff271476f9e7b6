"""What every result can do: show itself, and give plain data."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import crtfit
from crtfit._results.summary import Summary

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

    def _content(self) -> dict[str, Any]:
        summary = self.summary()
        return {"facts": dict(summary.facts), "table": self.tidy(), "notes": summary.notes}

    def to_dict(self) -> dict[str, Any]:
        """Everything as JSON types. A number that is missing or infinite becomes None."""
        header = {"kind": self._kind, "format_version": FORMAT_VERSION, "crtfit_version": crtfit.__version__}
        return plain(header | self._content())

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_csv(self) -> str:
        """`tidy()` as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        table = self.tidy()
        return table.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")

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
