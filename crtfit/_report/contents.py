"""What the report of each kind of result holds."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import attrs

from crtfit import plots
from crtfit._errors import CrtfitError
from crtfit._planning.power import Power
from crtfit._report import consort, methods
from crtfit._report.description import Description
from crtfit._report.sensitivity import effects, sensitivity
from crtfit._results.base import Result
from crtfit._results.fit import Fit
from crtfit._results.summary import Summary
from crtfit.plots._power import varied

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plot(NamedTuple):
    caption: str
    draw: Callable[[], "Axes"]


#: Text is a paragraph.
Block = Summary | Plot | str
Section = tuple[str, list[Block]]


def sections(result: Result) -> list[Section]:
    if result._kind == "run":
        parts: dict[str, Result] = result.results  # type: ignore[attr-defined]
        first, *rest = parts
        later = [(title, _blocks(parts[title])) for title in rest]
        return [*sections(parts[first]), *later, ("Record", [result._record()])]  # type: ignore[attr-defined]
    return _fit(result) if isinstance(result, Fit) else [("Result", _blocks(result))]


def _blocks(result: Result) -> list[Block]:
    return [result.summary(), *_plots(result)]


def _design(result: object) -> Plot:
    return Plot("The design. A number in a cell is its size.", partial(plots.design, result))


def _plots(result: Result) -> Iterator[Plot]:
    table = result.tidy()
    if isinstance(result, Description):
        yield _design(result)
        for outcome in result._layout.spec.outcomes:
            caption = (
                f"{outcome.text} in each cluster or cluster-period. Bars are the means of the conditions."
            )
            yield Plot(caption, partial(plots.cluster_means, result, outcome=outcome.text))
    elif isinstance(result, Power):
        yield _design(result)
        for x, words in {
            "clusters": "number of clusters",
            "size": "size of a cell",
            "effect": "effect",
        }.items():
            yield Plot(f"Power against the {words}.", partial(plots.power_curve, result, x=x))
    elif "power" in table and len(table) > 1:
        yield Plot("Curves over the grid.", partial(plots.power_curve, result))
        if len(inputs := varied(table)) == 2 and all(table[name].dtype.kind in "iuf" for name in inputs):
            yield Plot(
                "Contours, interpolated between the grid's points.", partial(plots.power_contour, result)
            )
    elif "coverage" in table:
        yield Plot("Coverage, with 1.96 Monte Carlo errors on each side.", partial(plots.coverage, result))
    elif "estimate_without" in table:
        yield Plot("The estimate without each cluster.", partial(plots.influence, result))
    elif {"estimate", "conf_low", "conf_high"} <= set(table) and len(table) > 1 and not _mixed_scales(result):
        yield Plot("Estimates and their intervals.", partial(plots.forest, result))
    elif hasattr(result, "scenario"):
        yield _design(result.scenario)


def _mixed_scales(result: Result) -> bool:
    """Marginal effects are means, differences and ratios, which share no axis."""
    return result.summary().title.startswith("Marginal effects")


def _fit(fit: Fit) -> list[Section]:
    frame, found = fit.frame, Description.of_frame(fit.frame)
    ratio = frame.family.link.name != "identity"
    result: list[Block] = [fit.summary()]
    if frame.spec.exposure_time is not None:
        result += _attempt("The effects by exposure time", lambda: [fit.exposure_effects().summary()])
        curve = partial(plots.exposure_time, fit, exponentiate=ratio)
        result.append(Plot("The effect at each exposure time, with pointwise intervals.", curve))

    def varying() -> list[Block]:
        table = sensitivity(fit)
        forest = partial(plots.forest, table, exponentiate=ratio)
        return [
            table.summary(),
            Plot(f"The same estimates{', exponentiated' * ratio}, with 95% intervals.", forest),
        ]

    checks: list[Block] = []
    for outcome in frame.outcomes:
        residuals = partial(plots.residuals, fit, outcome=outcome)
        checks.append(
            Plot(f"Residuals of {outcome} from the mean model, random effects included.", residuals)
        )
        if frame.family.name == "gaussian":
            checks.append(
                Plot(f"Residuals of {outcome} against normal quantiles.", partial(residuals, kind="normal"))
            )

    def leaving_out() -> list[Block]:
        labels = effects(frame).labels
        terms = [None] if len(labels) == 1 and frame.treatment and labels[0] not in frame.names else labels
        caption = "The estimate without each cluster, by one step from the fit (dashed)."
        return [Plot(caption, partial(plots.influence, fit, term=term)) for term in terms]

    wedge = found.kind == "stepped-wedge"
    standard = "Campbell et al. 2012" + "; Hemming et al. 2018" * wedge
    table = consort.checklist(fit, found)
    items = Summary(f"CONSORT ({standard})", tables=[("Items, numbered as in the checklist", table)])
    draft = "This is a draft. It states what the data and the fit show, so check it against the protocol."
    draft += " It does not repeat the warnings above, which a paper must address." * bool(fit.warnings)
    return [
        ("Design", [attrs.evolve(found.summary(), title="The rows used"), *_plots(found)]),
        ("Result", result),
        ("Sensitivity", _attempt("The sensitivity table", varying)),
        ("Diagnostics", checks + _attempt("The plot of influence", leaving_out)),
        ("Methods", [draft, *methods.paragraphs(fit, found)]),
        ("Reporting", [items, consort.CLUSTER, *[consort.STEPPED_WEDGE] * wedge]),
    ]


def _attempt(what: str, make: Callable[[], list[Block]]) -> list[Block]:
    """A part that this result cannot have gives its reason, and the rest of the report stands."""
    try:
        return make()
    except CrtfitError as error:
        return [f"{what} could not be made. {error}"]
