"""A study's progress on disk, as JSON. Arrays are stored by their bytes, so that no digit is lost."""

import base64
import hashlib
import json
import time
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from crtfit._errors import OptionError, listing
from crtfit._io.write import write_text
from crtfit._simulation.tally import Tally
from crtfit._types import Array

KIND, VERSION = "study_checkpoint", 1
#: Seconds between saves. A slow disk makes it longer, so that saving takes at most a twentieth of the time.
_INTERVAL = 2.0
_START = json.dumps({"kind": KIND})[:-1].encode()


@attrs.define
class Checkpoint:
    path: Path
    fingerprint: dict[str, str]
    _due: float = 0.0

    def load(self) -> list[Tally] | None:
        """Each scenario's totals so far; None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with self.path.open("rb") as file:
                # Its start tells a data file from a checkpoint, without reading it all.
                saved = json.loads(_START + file.read()) if file.read(len(_START)) == _START else {}
            version = saved["format_version"]
            intact = version != VERSION or saved.pop("checksum") == _checksum(saved)
        except (OSError, ValueError, KeyError):
            intact = False
        if not intact:
            raise OptionError(
                f"{self.path} is not a study's checkpoint, or is damaged. It was left as it is; name another file."
            )
        if version != VERSION:
            raise OptionError(
                f"The checkpoint {self.path} has format version {version}; this release reads {VERSION}. "
                "Finish the study with the release that began it, or delete the file."
            )
        if changed := [name for name, x in self.fingerprint.items() if saved["fingerprint"].get(name) != x]:
            raise OptionError(
                f"The checkpoint {self.path} belongs to a study that differs in its {listing(changed)}. "
                "Delete it to start again, or name another file."
            )
        return [
            Tally(
                entry["replicates"],
                _unpack(entry["products"]),
                _unpack(entry["counts"]),
                {(label, kind, message): count for label, kind, message, count in entry["troubles"]},
                tuple(map(_unpack, entry["kept"])),
            )
            for entry in saved["scenarios"]
        ]

    def save_if_due(self, tallies: list[Tally]) -> None:
        if time.monotonic() >= self._due:
            self.save(tallies)

    def save(self, tallies: list[Tally]) -> None:
        start = time.monotonic()
        scenarios = [
            {
                "replicates": x.replicates,
                "products": _pack(x.products),
                "counts": _pack(x.counts),
                "troubles": [[*key, count] for key, count in x.troubles.items()],
                "kept": [_pack(block) for block in x.kept],
            }
            for x in tallies
        ]
        saved = {
            "kind": KIND,
            "format_version": VERSION,
            "fingerprint": self.fingerprint,
            "scenarios": scenarios,
        }
        write_text(self.path, json.dumps(saved | {"checksum": _checksum(saved)}))
        now = time.monotonic()
        self._due = now + max(_INTERVAL, 20 * (now - start))


def _checksum(saved: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(saved).encode()).hexdigest()


def _pack(array: Array) -> dict[str, Any]:
    return {"shape": array.shape, "float64": base64.b64encode(array.astype("<f8").tobytes()).decode()}


def _unpack(entry: dict[str, Any]) -> Array:
    return np.frombuffer(base64.b64decode(entry["float64"]), "<f8").reshape(entry["shape"])
