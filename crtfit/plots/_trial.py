"""Plots of a trial's cells: the design, the means and the residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from crtfit._errors import OptionError, check_choice
from crtfit._planning.design import Design
from crtfit._report.description import Description
from crtfit._report.layout import Layout
from crtfit._report.sequences import find_sequences
from crtfit._results import prediction
from crtfit._results.fit import Fit
from crtfit._types import Array, Codes
from crtfit.plots._canvas import COLOURS, GREY, GUIDE, canvas, expect, flag, legend, name_ticks, style, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Past this many points, a vector file would be large and slow.
_RASTER = 1000


def design(result: Any, ax: "Axes | None" = None) -> "Axes":
    """Clusters by periods, coloured by condition and sorted by sequence. Small trials show each cell's size.

    Args:
        result: A fit, a description, a `Design`, a `Scenario` or a power calculation.
        ax: Where to draw; by default on a new figure.
    """
    clusters: Sequence[Any]
    periods: Sequence[Any]
    if isinstance(planned := getattr(result, "design", result), Design):
        size, seen = planned.size, planned.size > 0
        doses, codes = np.unique(planned.treatment[seen], return_inverse=True)
        state = np.full(size.shape, np.nan)
        state[seen] = codes
        names = [{0: "control", 1: "treated"}.get(x, f"{100 * x:.3g}% of the effect") for x in doses]
        clusters, periods = range(1, len(size) + 1), range(1, size.shape[1] + 1)
        sequence, titles = find_sequences(state)[0], ("cluster", "period")
    else:
        layout = _layout(result, "a fit, a description, a Design, a Scenario or a power calculation")
        size, state, names, sequence = layout.size, layout.state, layout.conditions, layout.sequences[0]
        clusters, periods = layout.clusters, layout.periods or [""]
        titles = layout.spec.cluster, layout.period or ""
    ax = canvas(ax, float(np.clip(1.2 + 0.22 * len(size), 2.5, 7)))
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    shades = np.linspace(to_rgb("#D3E5F1"), to_rgb(COLOURS[0]), len(names))
    shades = np.vstack([shades, to_rgb("#E69F00"), (1, 1, 1)])
    order = np.argsort(np.where(sequence < 0, len(sequence), sequence), kind="stable")
    shown, size = np.nan_to_num(state[order], nan=len(names) + 1).astype(int), size[order]
    ax.imshow(shades[shown], aspect="auto", interpolation="nearest")
    rows, columns = size.shape
    ax.vlines(np.arange(1, columns) - 0.5, -0.5, rows - 0.5, color="white", linewidth=min(1, 30 / columns))
    if rows <= 60:
        ax.hlines(np.arange(1, rows) - 0.5, -0.5, columns - 0.5, color="white", linewidth=0.6)
    if len(edges := np.flatnonzero(np.diff(sequence[order]))) < 30:
        ax.hlines(edges + 0.5, -0.5, columns - 0.5, color="#333333", linewidth=0.8)
    if rows <= 40 and columns <= 14:
        for i, j in zip(*np.nonzero(size), strict=True):
            ink = "white" if shades[shown[i, j]].mean() < 0.5 else "black"
            ax.text(j, i, f"{size[i, j]:.0f}", ha="center", va="center_baseline", fontsize=7, color=ink)
    name_ticks(ax.xaxis, periods, 20)
    name_ticks(ax.yaxis, [clusters[i] for i in order], 40)
    ax.tick_params(length=0, labelsize="small")
    ax.spines[:].set_visible(False)
    ax.set(xlabel=text(titles[1]), ylabel=text(titles[0]))
    keys = [k for k in np.unique(shown) if len(names) <= 10 or k == 0 or k >= len(names) - 1]
    names = [*names, "mixed", "not observed"]
    legend(ax, [Patch(facecolor=shades[k], edgecolor=GREY) for k in keys], [names[k] for k in keys])
    return ax


def cluster_means(result: Any, ax: "Axes | None" = None, *, outcome: str | None = None) -> "Axes":
    """Each cluster-period's mean, with the mean of each condition. A point's area grows with its size.

    Args:
        result: A fit or a description.
        ax: Where to draw; by default on a new figure.
        outcome: Which of several outcomes; by default the first.
    """
    layout = _layout(result, "a fit or a description")
    k = _outcome(layout, outcome)
    y, ax = layout.groups.mean[:, k], canvas(ax)
    means, (arm, names) = layout.cell_mean(y, layout.at_risk), _arms(layout)
    rows, columns = means.shape
    # Clusters are spread evenly, not at random, so that a plot is the same each time.
    x = (np.arange(columns) if columns > 1 else arm) + 0.36 * (np.arange(rows)[:, None] * 0.618034 % 1 - 0.5)
    if columns > 1 and rows <= 60:
        ax.plot(x.T, means.T, color="#DDDDDD", linewidth=0.6, zorder=1)
    _points(ax, layout, x, means)
    weight = layout.by_cell(layout.at_risk * ~np.isnan(y))
    for a in np.unique(arm[weight > 0]):
        share = weight * (arm == a)
        (at,) = np.nonzero(share.sum(axis=0))
        level = (share * np.nan_to_num(means)).sum(axis=0)[at] / share.sum(axis=0)[at]
        middle = at if columns > 1 else np.array([a])
        ax.hlines(level, middle - 0.3, middle + 0.3, color=style(a)["color"], linewidth=2.5, zorder=3)
    name_ticks(ax.xaxis, layout.periods if columns > 1 else names[: arm.max() + 1], 20)
    measure = "rate" if layout.rates else "mean"
    ax.set(
        xlabel=text(layout.period) if columns > 1 else "",
        ylabel=f"{measure} of {text(layout.spec.outcomes[k].text)}",
    )
    return ax


def residuals(
    fit: Fit, ax: "Axes | None" = None, *, kind: str = "cells", outcome: str | None = None
) -> "Axes":
    """Residuals from the mean model. They include the random effects, as `fit.resid` does.

    Args:
        fit: A fit.
        ax: Where to draw; by default on a new figure.
        kind: "cells" for each cluster-period's mean residual against its mean fitted value; "normal" for
            the rows' residuals against normal quantiles, for a Gaussian outcome.
        outcome: Which of several outcomes; by default the first.
    """
    frame = expect(fit, Fit, "a fit").frame
    layout = Layout.of_frame(frame)
    k, groups = _outcome(layout, outcome), frame.groups
    name = text(frame.outcomes[k], 30)
    fitted = prediction.means(frame, fit.estimate.params, frame.x, groups.offset)[:, k]
    if check_choice("kind", kind, ["cells", "normal"]) == "cells":
        ax, left = canvas(ax), groups.mean[:, k] - fitted
        _points(ax, layout, layout.cell_mean(fitted + 0 * left), layout.cell_mean(left))
        ax.axhline(0, **GUIDE)
        unit = "cluster-period" if layout.periods else "cluster"
        ax.set(xlabel=f"fitted mean of {name}", ylabel=f"mean residual of a {unit}")
        return flag(ax, fit)
    if frame.family.name != "gaussian":
        raise OptionError('Only a Gaussian outcome should have normal residuals. Use kind="cells".')
    from scipy.special import ndtri

    left = frame.sample.y[k] - fitted[frame.sample.group]
    left = np.sort(left[~np.isnan(left)])
    # Of very many rows, the tails and an even share of the rest show the same curve.
    at = np.arange(len(left))
    at = at[(at % -(-len(left) // 500) == 0) | (at < 100) | (at >= len(left) - 100)]
    ax, quantiles = canvas(ax), ndtri((at + 0.5) / len(left))
    ax.plot(quantiles, left[at], ".", color=COLOURS[0], markersize=4)
    ax.plot(quantiles[[0, -1]], left.mean() + left.std() * quantiles[[0, -1]], **GUIDE)
    ax.set(xlabel="normal quantile", ylabel=f"residual of {name}")
    return flag(ax, fit)


def _layout(result: object, wanted: str) -> Layout:
    if isinstance(result, Fit):
        return Layout.of_frame(result.frame)
    return expect(result, Description, wanted)._layout


def _outcome(layout: Layout, outcome: str | None) -> int:
    names = [x.text for x in layout.spec.outcomes]
    if outcome is None:
        return 0
    return names.index(outcome if outcome in names else check_choice("outcome", outcome, names))


def _arms(layout: Layout) -> tuple[Codes, list[str]]:
    """Each cell's series (I, J), and the names of the series."""
    arm_of, names = layout.arms
    return np.append(arm_of, len(names))[np.nan_to_num(layout.state).astype(int)], [*names, "mixed"]


def _points(ax: "Axes", layout: Layout, x: Array, y: Array) -> None:
    """One point for each cell (I, J), marked by its condition."""
    from matplotlib.lines import Line2D

    (arm, names), seen = _arms(layout), ~np.isnan(y)
    area = (4 + 60 * layout.size / layout.size.max()) * (1 if seen.sum() < 300 else 0.5)
    present = np.unique(arm[seen])
    for a in present:
        at = seen & (arm == a)
        ax.scatter(
            x[at],
            y[at],
            area[at],
            alpha=0.55,
            linewidths=0,
            rasterized=seen.sum() > _RASTER,
            zorder=2,
            **style(a),
        )
    if len(present) > 1:
        legend(ax, [Line2D([], [], linestyle="", **style(a)) for a in present], [names[a] for a in present])
