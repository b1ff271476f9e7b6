"""The conformance suite: choose the analyses that a plugin declares, run every check on each, and report."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import attrs
import pandas as pd

from crtfit._catalogue import Catalogue
from crtfit._contracts import Estimator, Variance
from crtfit._errors import CrtfitError, CrtfitWarning, OptionError, check_choice, check_number, plural
from crtfit._families import LINKS_OF
from crtfit._formula.parse import parse
from crtfit._registry import register, registry
from crtfit._results.base import Result
from crtfit._results.summary import Summary
from crtfit._structures.base import Structure
from crtfit.testing import _estimator_checks, _structure_checks, _variance_checks
from crtfit.testing._invariances import INVARIANCES
from crtfit.testing._subject import REFUSALS, Check, Skip, Subject
from crtfit.testing._trial import Trial

_WEDGE = Trial(
    layout="stepped_wedge", clusters=60, periods=3, size=6, equal_sizes=False, covariates="person", icc=0.3
)
#: From the richest trial to the plainest. An estimator is checked on the first that it does not refuse.
_TRIALS = [
    _WEDGE.replace(layout=layout, periods=periods, covariates=covariates)
    for layout, periods in (("stepped_wedge", 3), ("parallel", 1))
    for covariates in ("person", "cluster", "none")
]


@attrs.frozen(eq=False, repr=False)
class Conformance(Result):
    """What each check found. `tidy()` has the columns check, analysis, result and detail."""

    _kind = "conformance"

    #: The plugin's kind and name.
    plugin: str
    _rows: list[tuple[str, str, str, str]]
    _trials: list[tuple[str, str]]

    @property
    def failed(self) -> list[str]:
        """The names of the checks that failed."""
        return list(dict.fromkeys(check for check, _, result, _ in self._rows if result == "failed"))

    def tidy(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=["check", "analysis", "result", "detail"])

    def summary(self) -> Summary:
        table = self.tidy()
        counts = pd.crosstab(table["check"], table["result"]).reindex(table["check"].unique()).reset_index()
        refusals = table[table["detail"].str.startswith("refused")].drop_duplicates(["check", "detail"])
        notes = [f"{row.check} ({row.analysis}) was {row.detail}" for row in refusals.itertuples()]
        return Summary(f"Conformance of the {self.plugin}", self._trials, [("Checks", counts)], notes)


class ConformanceError(AssertionError):
    """A plugin failed some checks. `report` has them all."""

    def __init__(self, report: Conformance) -> None:
        table = report.tidy()
        first = table[table["result"] == "failed"].drop_duplicates("check")
        found = [f"{row.check} ({row.analysis}): {row.detail}" for row in first.itertuples()]
        super().__init__("\n\n".join([f"The {report.plugin} fails {plural(len(first), 'check')}.", *found]))
        self.report = report

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.report,)


def check_estimator(
    estimator: Estimator | str, *, trial: Trial | None = None, tolerance: float = 1e-5, **options: Any
) -> Conformance:
    """Check an estimator's contract and invariances, in each family and with each extra that it declares.

    Args:
        estimator: The object, which need not be registered, or its name.
        trial: The trial to use, in each family; by default the richest that the estimator does not refuse.
        tolerance: As for `assert_equivalent`. Raise it for a solver that stops early.
        **options: The estimator's own.

    Raises:
        ConformanceError: If any check fails.
    """
    __tracebackhide__ = True
    with _available(registry().estimators, estimator) as found:
        for option in options:
            check_choice("option", option, found.options)
        declared = list(("nex", "exch", "ind") if found.structures is None else found.structures)
        structures = [x for x in ("nex", "exch") if x in declared] or declared[:1]
        cases: list[tuple[dict[str, Any], str]] = [({"family": family}, "") for family in found.families]
        if extras := [
            x for name, x in (("slope", "slope(trt)"), ("nested", "nested(person)")) if name in found.extras
        ]:
            cases.append((cases[0][0] | {"cohort": "nested" in found.extras}, " + ".join(["", *extras])))
        if found.several_outcomes:
            cases.append(({"outcomes": 2}, ""))
        subjects = []
        for changes, extra in cases:
            links = LINKS_OF[check_choice("family", changes.get("family", "gaussian"), LINKS_OF)]
            link = next((x for x in links if found.links is None or x in found.links), None)
            given = {"estimator": found.name, "link": link} | options
            subjects.append(
                _first_accepted(
                    Subject(found, x.replace(**changes), structure + extra, given, tolerance)
                    for x in (_TRIALS if trial is None else [trial])
                    for structure in structures
                )
            )
        return _run(f"estimator {found.name!r}", subjects, _estimator_checks.CHECKS)


def check_variance(
    variance: Variance | str, *, estimator: str | None = None, tolerance: float = 1e-5
) -> Conformance:
    """Check a variance's contract and invariances, with a Gaussian and a binary outcome where it can.

    Args:
        variance: The object, which need not be registered, or its name.
        estimator: The estimator to pair it with; by default lmm and gee, or any with what it needs.
        tolerance: As for `assert_equivalent`.

    Raises:
        ConformanceError: If any check fails.
    """
    __tracebackhide__ = True
    with _available(registry().variances, variance) as found:
        pool = list(registry().estimators) if estimator is None else [registry().estimators[estimator]]
        able = [
            x
            for x in sorted(pool, key=lambda x: (x.name != "lmm", x.name != "gee"))
            if x.offers(parse(_WEDGE.formula()), {}) >= set(found.needs)
            and (x.variances is None or found.name in x.variances)
        ]
        subjects = [
            _first_accepted(
                Subject(
                    found,
                    x.replace(family=family),
                    "exch",
                    {"estimator": name, "variance": found.name},
                    tolerance,
                )
                for x in _TRIALS
            )
            for family in ("gaussian", "binomial")
            for name in [x.name for x in able if family in x.families][:1]
        ]
        if not subjects:
            raise OptionError(
                f"No estimator here goes with the variance {found.name!r}, which needs {list(found.needs)}. "
                "Register one, or name another with estimator=."
            )
        return _run(f"variance {found.name!r}", subjects, _variance_checks.CHECKS)


def check_structure(structure: Structure | str, *, periods: int = 4, tolerance: float = 1e-5) -> Conformance:
    """Check a structure's algebra and invariances, and that it works in lmm, gee, pql, glmm, power and simulate.

    Args:
        structure: An instance, which need not be registered, or its name.
        periods: Those of the stepped wedge that it is tried on.
        tolerance: As for `assert_equivalent`.

    Raises:
        ConformanceError: If any check fails.
    """
    __tracebackhide__ = True
    with _available(registry().structures, structure) as found:
        subject = Subject(found, _WEDGE.replace(periods=periods), found.name, {"estimator": "lmm"}, tolerance)
        return _run(f"structure {found.name!r}", [subject], _structure_checks.CHECKS)


@contextmanager
def _available(catalogue: Catalogue[Any], given: Any) -> Iterator[Any]:
    """The object, registered for the while. crtfit's cautions about the trials are not its faults."""
    if not isinstance(given, str) and not catalogue.takes(given):
        raise OptionError(f"Give a named {catalogue.contract.__name__} object or its name, not {given!r}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CrtfitWarning)
        if isinstance(given, str) or any(item is given for item in catalogue):
            yield catalogue[given] if isinstance(given, str) else given
        else:
            with register(given, replace=True):
                yield given


def _first_accepted(subjects: Iterable[Subject]) -> Subject:
    """The first that is not refused; or else the last, whose checks then show the refusal."""
    for subject in subjects:
        try:
            _ = subject.base
        except REFUSALS:
            continue
        except CrtfitError:
            pass
        break
    return subject


def _run(plugin: str, subjects: Sequence[Subject], checks: list[Check]) -> Conformance:
    __tracebackhide__ = True
    rows = []
    for subject in subjects:
        check_number("tolerance", subject.tolerance, above=0)
        for check in [*checks, *INVARIANCES]:
            result, detail = "passed", ""
            try:
                check(subject)
            except Skip as reason:
                result, detail = "skipped", str(reason)
            except Exception as error:
                said = str(error) if isinstance(error, AssertionError | CrtfitError) else repr(error)
                result, detail = "failed", f"{check.__doc__}\n{said}"
            rows.append((check.__name__, subject.label, result, detail))
    used = [(x.label, f"{x.trial.layout}: {x.trial.formula(x.structure)}") for x in subjects]
    report = Conformance(plugin, rows, used)
    if report.failed:
        raise ConformanceError(report)
    return report
