"""What every format's reader is asked for and hands back."""

from collections.abc import Iterator
from contextlib import contextmanager
from warnings import catch_warnings, simplefilter

import attrs
import pandas as pd

from crtfit._errors import CrtfitError, DataError


@attrs.frozen
class Request:
    """The arguments of `read`."""

    name: str
    columns: tuple[str, ...] | None
    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    dayfirst: bool | None


@attrs.frozen(eq=False)
class Table:
    """The wanted columns under their final names, not yet interpreted. The index holds line numbers."""

    frame: pd.DataFrame
    notes: tuple[str, ...]
    #: What the index counts: "line" or "row".
    unit: str = "row"
    #: The decimal marks that numbers anywhere in the file clearly use.
    marks: frozenset[str] = frozenset()
    #: Whether `1.234` is a decimal when nothing in the file says otherwise.
    point: bool = True


@contextmanager
def parsing(name: str, kind: str, notes: list[str]) -> Iterator[None]:
    """Turn a library's failure into a DataError, and its warnings about the file into notes."""
    with catch_warnings(record=True) as caught:
        simplefilter("always", UserWarning)
        try:
            yield
        except (CrtfitError, MemoryError):
            raise
        # Parsers of binary formats raise nearly any class on damaged input.
        except Exception as error:
            raise DataError(
                f"{name!r} cannot be read as {kind} ({str(error).rstrip('.')}). "
                "It is damaged or in another format: save it again."
            ) from error
    notes.extend(f"The {kind} reader reported: {str(warning.message).rstrip('.')}." for warning in caught)
