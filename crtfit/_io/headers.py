"""Match the names that a caller needs to a file's headers."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from crtfit._errors import DataError, listing, unknown

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def tidy(text: str) -> str:
    """Text as it looks: composed accents, single spaces, nothing invisible."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def fold(text: str) -> str:
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def words(text: str) -> str:
    """A key that `visit_date`, `Visit Date` and `visit.date` share."""
    return re.sub(r"[ _.-]+", " ", fold(text))


def select(headers: Sequence[str], wanted: Sequence[str] | None) -> tuple[dict[str, int], list[str]]:
    """The position of each column to return, by its final name, and notes."""
    names = [tidy(header) for header in headers]
    if wanted is None:
        chosen = {name: _only(name, names, str) for name in names if name}
        spaced = [repr(name) for name, k in chosen.items() if name != headers[k]]
        return chosen, [f"Stray spaces were ignored in the headers {listing(spaced)}."] if spaced else []
    chosen = {}
    for name in wanted:
        key = next((key for key in _KEYS if key(name) in map(key, headers)), None)
        if key is None:
            raise DataError(unknown("column", name, filter(None, names)))
        chosen[name] = _only(name, headers, key)
    renamed = [f"{headers[k]!r} as {name!r}" for name, k in chosen.items() if headers[k] != name]
    return chosen, [f"Headers were matched to the names asked for: {listing(renamed)}."] if renamed else []


_KEYS: tuple[Callable[[str], str], ...] = (str, tidy, fold, words)


def _only(name: str, headers: Sequence[str], key: Callable[[str], str]) -> int:
    found = [k for k, header in enumerate(headers) if key(header) == key(name)]
    if len(found) > 1:
        places = listing(f"{headers[k]!r} (column {k + 1})" for k in found)
        raise DataError(f"More than one header could be {name!r}: {places}. Give each its own name.")
    return found[0]
