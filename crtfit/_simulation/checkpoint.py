"""A study's progress on disk: a NumPy archive of plain arrays and a JSON header, with no pickle."""

import json
import os
import time
import uuid
import zipfile
from pathlib import Path

import attrs
import numpy as np

from crtfit._errors import OptionError, listing
from crtfit._simulation.tally import Tally

FORMAT, VERSION = "crtfit study checkpoint", 1
#: Seconds between saves. A slow disk makes it longer, so that saving takes at most a twentieth of the time.
_INTERVAL = 2.0


@attrs.define
class Checkpoint:
    path: Path
    fingerprint: dict[str, str]
    _due: float = 0.0

    def load(self) -> list[Tally] | None:
        """Each scenario's totals so far; None if there is no file yet."""
        if not os.path.lexists(self.path):
            return None
        try:
            with open(self.path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                self._check(header["format"], header["version"], header["fingerprint"])
                ends = np.cumsum([entry["lines"] for entry in header["scenarios"]])[:-1]
                products, counts = (np.split(archive[name], ends) for name in ("products", "counts"))
                return [
                    Tally(
                        int(entry["replicates"]),
                        products[k],
                        counts[k],
                        {(label, kind, text): count for label, kind, text, count in entry["troubles"]},
                        (archive[f"kept{k}"],) if entry["kept"] else (),
                    )
                    for k, entry in enumerate(header["scenarios"])
                ]
        except OptionError:
            raise
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            EOFError,
            zipfile.BadZipFile,
        ) as error:
            raise OptionError(
                f"{self.path} is not a study's checkpoint, or is damaged. It was left as it is; name another file."
            ) from error

    def _check(self, kind: str, version: int, fingerprint: dict[str, str]) -> None:
        if (kind, version) != (FORMAT, VERSION):
            raise OptionError(
                f"The checkpoint {self.path} has format version {version}; this release reads {VERSION}. "
                "Finish the study with the release that began it, or delete the file."
            )
        if changed := [name for name, digest in self.fingerprint.items() if fingerprint.get(name) != digest]:
            raise OptionError(
                f"The checkpoint {self.path} belongs to a study that differs in its {listing(changed)}. "
                "Delete it to start again, or name another file."
            )

    def save_if_due(self, tallies: list[Tally]) -> None:
        if time.monotonic() >= self._due:
            self.save(tallies)

    def save(self, tallies: list[Tally]) -> None:
        start = time.monotonic()
        scenarios = [
            {
                "replicates": x.replicates,
                "lines": len(x.counts),
                "kept": bool(x.kept),
                "troubles": [[*key, count] for key, count in x.troubles.items()],
            }
            for x in tallies
        ]
        header = {
            "format": FORMAT,
            "version": VERSION,
            "fingerprint": self.fingerprint,
            "scenarios": scenarios,
        }
        arrays = {
            name: np.concatenate([getattr(x, name) for x in tallies]) for name in ("products", "counts")
        }
        arrays |= {f"kept{k}": np.concatenate(x.kept) for k, x in enumerate(tallies) if x.kept}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        draft = self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex[:8]}.part")
        try:
            try:
                with open(draft, "xb") as file:
                    np.savez(file, **arrays)  # type: ignore[arg-type]
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(draft, self.path)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise OptionError(f"Cannot write the checkpoint {self.path}: {error.strerror}.") from error
        now = time.monotonic()
        self._due = now + max(_INTERVAL, 20 * (now - start))
