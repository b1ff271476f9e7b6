"""`crtfit.run`: carry out a spec file."""

import hashlib
import os
from pathlib import Path
from typing import Any

from crtfit._errors import OptionError, check_count, listing
from crtfit._io.text import read_bytes
from crtfit._io.write import check_output, write_text
from crtfit._specs import analysis, power, study
from crtfit._specs.document import read_document
from crtfit._specs.record import Run, Work, versions
from crtfit._specs.section import TEXT, WHOLE, Section

#: The version of the spec format. A file states its own as `format_version`.
SPEC_VERSION = 1
_KINDS = {"analysis": analysis, "power": power, "study": study}
_COMMON = {"format_version": WHOLE, "kind": TEXT, "title": TEXT, "seed": WHOLE, "output": TEXT}
_WRITERS = {".json": Run.to_json, ".csv": Run.to_csv, ".txt": Run.__repr__}


def run(
    path: str | os.PathLike[str],
    *,
    output: str | os.PathLike[str] | None = None,
    replicates: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
) -> Run:
    """Run a spec: a TOML file that states an analysis, a power calculation or a simulation study.

    Args:
        path: The spec. Paths within it are relative to it; those given here, to the working folder.
        output: A .json, .csv or .txt file to save the result in, in place of the spec's `output`.
        replicates: For a study, in place of the spec's number.
        jobs: For a study, the number of worker processes.
        scheduler: For a study, the address of a Dask scheduler.
        checkpoint: For a study, the file in which progress is saved, and from which it resumes.
        encoding: The code page of a spec that is neither Unicode nor Western European.

    Returns:
        `result` is the fit, calculation or study, and `results` has every report by its title. They come with
        the spec, the seed, a hash of the data and the versions.
    """
    engine = {"replicates": replicates, "jobs": jobs, "scheduler": scheduler, "checkpoint": checkpoint}
    spec, work = load(path, encoding, **{name: x for name, x in engine.items() if x is not None})
    inputs = [Path(path), *filter(None, [work.data]), *work.files]
    if output is not None:
        _check_target(output, inputs)
    elif "output" in spec.values:
        output = spec.path("output")
        with spec.placing("output"):
            _check_target(output, inputs)
    data = None
    if work.data is not None:
        data = {
            "path": os.path.normpath(work.data),
            "sha256": hashlib.sha256(read_bytes(work.data)).hexdigest(),
        }
    overrides = {} if replicates is None else {"replicates": replicates}
    result = Run(spec.document, work.do(), work.seed, data, overrides, versions())
    if output is not None:
        text = _WRITERS[Path(output).suffix.lower()](result)
        write_text(output, text.rstrip("\n") + "\n", inputs=inputs)
    return result


def load(path: str | os.PathLike[str], encoding: str | None = None, **engine: Any) -> tuple[Section, Work]:
    """Read a spec and make every check that needs no fitting."""
    document = read_document(path, encoding)
    spec = Section(document, (), document.values)
    # The version comes first: a later format may have keys that this one does not know.
    if WHOLE.holds(found := spec.values.get("format_version", SPEC_VERSION)) and found != SPEC_VERSION:
        raise spec.error(
            f"This crtfit reads specs of format_version {SPEC_VERSION}, not {found}."
            + " Upgrade crtfit." * (found > SPEC_VERSION),
            "format_version",
        )
    kind = spec.choice("kind", _KINDS)
    spec.check(_COMMON | _KINDS[kind].KEYS, *_KINDS[kind].REQUIRED)
    if "format_version" not in spec.values:
        raise spec.error(f"A spec states its format. Begin it with format_version = {SPEC_VERSION}.")
    if engine and kind != "study":
        raise OptionError(
            f"Only a study takes {listing(engine)}, and {document.name} is of the kind {kind!r}."
        )
    with spec.placing("seed"):
        # The defaults are those of the functions, so that a spec and the same call in Python agree.
        seed = check_count("seed", spec.values.get("seed", 1 if kind == "study" else 0), 0)
    return spec, _KINDS[kind].prepare(spec, seed, **engine)


def _check_target(output: str | os.PathLike[str], inputs: list[Path]) -> None:
    if not isinstance(output, str | os.PathLike):
        raise OptionError(f"output must be the path of a file, not {output!r:.80}.")
    check_output(output, inputs=inputs)
    if Path(output).suffix.lower() not in _WRITERS:
        raise OptionError(
            f"The output {os.fspath(output)!r} must end in {listing(_WRITERS, 'or')}, for its format."
        )
