"""Timing on one thread, for crtfit and its peers in one run."""

import json
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    """One line of the table. `ratio` is `other / ours`; a peer that is absent has `other` None."""

    work: str
    ours: float
    against: str
    other: float | None
    #: The least ratio that meets the target, if there is one.
    target: float | None
    unit: str = "s"


def timed(function, budget=1.0, least=3):
    """The shortest time of at least `least` calls within about `budget` seconds, and the last result."""
    times, end = [], time.perf_counter() + budget
    while len(times) < least or time.perf_counter() < end:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_bytes(function):
    """The most memory that a call holds at once, beyond what was held before it."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def agree(label, ours, theirs, tolerance):
    """Stop the benchmark if a peer's answer differs: speed means nothing then."""
    if theirs is not None and not abs(ours - theirs) <= tolerance:
        raise SystemExit(f"{label}: crtfit gives {ours}, the peer {theirs}")


def timed_in_r(packages, data, code, setup="", repeats=3):
    """Time R code that uses the data frame `d` and ends in a numeric vector. Loading is not timed.

    Returns the shortest time and that vector, or (None, None) if R or a package is absent.
    """
    if shutil.which("Rscript") is None:
        return None, None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "d.csv"), index=False)
        script = f"""
            for (p in c({", ".join(map(json.dumps, packages))}))
                if (!suppressMessages(require(p, character.only = TRUE))) quit(status = 3)
            d <- read.csv("d.csv"); {setup}
            best <- Inf
            for (i in 1:{repeats}) best <- min(best, system.time(value <- {{ {code} }})[["elapsed"]])
            cat("\\n", format(c(best, value), digits = 12))
        """
        Path(folder, "run.R").write_text(script)
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode == 3:
        return None, None
    if done.returncode:
        raise SystemExit(done.stderr)
    seconds, *values = map(float, done.stdout.splitlines()[-1].split())
    return seconds, values
