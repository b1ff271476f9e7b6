"""`Description`: a trial's design, sizes, missing data and outcomes, as the data show them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd

from crtfit._data.frame import ModelFrame
from crtfit._errors import listing, plural
from crtfit._report.layout import Layout
from crtfit._report.sequences import direction
from crtfit._results.base import Result
from crtfit._results.summary import WARNING, Summary


@attrs.frozen(eq=False, slots=False, repr=False)
class Description(Result):
    """What `crtfit.describe` returns. All but `missing` is of the complete rows, which a fit would use."""

    _kind = "description"

    _layout: Layout
    #: The rows used, and those given.
    nobs: int
    _rows: int
    _dropped: Mapping[str, int]
    _notes: tuple[str, ...] = ()
    #: The rows given and dropped in each condition, where the dropped rows are at hand.
    _losses: pd.DataFrame | None = None
    _cautions: tuple[str, ...] = ()

    @classmethod
    def of_frame(cls, frame: ModelFrame) -> "Description":
        sample = frame.sample
        return cls(Layout.of_frame(frame), len(sample.group), len(sample.index), sample.dropped)

    @property
    def kind(self) -> str | None:
        """The design, such as "parallel", "stepped-wedge" or "crossover"; None if there is no treatment."""
        return self._layout.kind

    @property
    def n_clusters(self) -> int:
        return len(self._layout.clusters)

    @property
    def periods(self) -> tuple[Any, ...]:
        return self._layout.periods

    def _named(self, states: Any) -> Any:
        """States as the treatment's own values."""
        names = np.array([*(self._layout.levels or [None]), "mixed", None], dtype=object)
        return names[np.nan_to_num(states, nan=-1).astype(int)]

    @property
    def sequences(self) -> pd.DataFrame:
        """One row for each sequence: its clusters, their size, and its condition in each period."""
        sequence, rows = self._layout.sequences
        number = np.where(sequence < 0, len(rows), sequence)
        patterns = [" ".join("." if x is None else str(x) for x in row) for row in self._named(rows)]
        unclear = bool((sequence < 0).any())
        return pd.DataFrame(
            {
                "sequence": [*map(str, range(1, len(rows) + 1)), *["unclear"] * unclear],
                "clusters": np.bincount(number),
                "size": np.bincount(number, self._layout.size.sum(axis=1)).astype(int),
                "conditions": patterns + [""] * unclear,
            }
        )

    @property
    def cells(self) -> pd.DataFrame:
        """One row for each observed cluster-period, with the mean (or rate) of each outcome."""
        layout = self._layout
        at = i, j = np.nonzero(layout.size)
        sequence = layout.sequences[0][i]
        table: dict[str, Any] = {"cluster": pd.Index(layout.clusters)[i]}
        table |= {"period": pd.Index(layout.periods)[j]} if layout.periods else {}
        table["sequence"] = np.where(sequence < 0, "unclear", (sequence + 1).astype(str))
        table |= {"condition": self._named(layout.state[at]), "size": layout.size[at].astype(int)}
        for outcome, values in zip(layout.spec.outcomes, layout.groups.mean.T, strict=True):
            name = f"{'rate' if layout.rates else 'mean'}_{outcome.text}"
            table[name] = layout.cell_mean(values, layout.at_risk)[at]
        return pd.DataFrame(table)

    @property
    def sizes(self) -> pd.DataFrame:
        """The sizes of clusters and of observed cells. `cv` is their sample SD over their mean."""
        size, rows = self._layout.size, []
        units = {"cluster": size.sum(axis=1)} | ({"cluster-period": size[size > 0]} if self.periods else {})
        for unit, x in units.items():
            cv = x.std(ddof=1) / x.mean() if len(x) > 1 else np.nan
            rows.append((unit, len(x), int(x.min()), np.median(x), x.mean(), int(x.max()), cv))
        return pd.DataFrame(rows, columns=["unit", "count", "min", "median", "mean", "max", "cv"])

    @property
    def missing(self) -> pd.DataFrame:
        """For each column, the rows dropped that lack it. A row may lack several."""
        table = pd.DataFrame({"column": list(self._dropped), "rows": list(self._dropped.values())})
        return table.assign(percent=100 * table["rows"] / self._rows)

    @property
    def losses(self) -> pd.DataFrame | None:
        """The rows given and dropped in each condition; None if there is no treatment or nothing was dropped."""
        return None if self._losses is None else self._losses.copy()

    def tidy(self) -> pd.DataFrame:
        """Each outcome by condition, unadjusted for time and clustering."""
        layout, rows = self._layout, []
        groups, (arm_of, arms) = layout.groups, layout.arms
        for k, outcome in enumerate(layout.spec.outcomes):
            for arm, name in enumerate(arms):
                at = (arm_of[layout.condition] == arm) & ~np.isnan(groups.mean[:, k])
                count, means = groups.count[at], groups.mean[at, k]
                n, total = count.sum(), count @ means
                mean = total / n if n else np.nan
                squares = groups.scatter[at, k, k].sum() + count @ (means - mean) ** 2
                row: dict[str, Any] = {"outcome": outcome.text, "condition": name}
                row |= {"clusters": len(np.unique(groups.cluster[at])), "n": int(n), "mean": mean}
                row["sd"] = np.sqrt(max(squares, 0) / (n - 1)) if n > 1 else np.nan
                row |= {"events": round(total)} if layout.events else {}
                if layout.rates:
                    exposure = layout.at_risk[at].sum()
                    row |= {"exposure": exposure, "rate": total / exposure if n else np.nan}
                rows.append(row)
        return pd.DataFrame(rows)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What in the design stands in the way of a fit."""
        layout, found = self._layout, list(self._cautions)
        state, name = layout.state, repr(layout.treatment)
        if self.n_clusters < 3:
            found.append(f"{layout.spec.cluster!r} has {plural(self.n_clusters, 'cluster')}; a fit needs 3.")
        if layout.treatment is None:
            return tuple(found)
        if (mixed := state == layout.mixed).any():
            where = listing((layout.clusters[i] for i in np.flatnonzero(mixed.any(axis=1))), most=6)
            found.append(
                f"{name} varies within {plural(mixed.sum(), 'cell')}, in {layout.spec.cluster} {where}."
            )
        elif len(layout.levels) == 1:
            found.append(f"{name} is {layout.levels[0]!r} in every complete row, so there is no comparison.")
        elif (np.nanmax(state, axis=0) == np.nanmin(state, axis=0)).all():
            found.append(
                f"In every period all clusters have the same {name}, so its effect cannot be told from time."
            )
        elif self.n_clusters > 2:
            alone = self.tidy().query("clusters == 1")["condition"].unique()
            found += [f"Only one cluster has {x}, so that condition cannot be told from it." for x in alone]
        return tuple(found)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings, then all else that a reader should know."""
        layout, notes = self._layout, []
        if layout.kind and (gaps := (layout.size == 0).any(axis=1).sum()):
            notes.append(
                f"A cluster with unobserved periods ({gaps:,} of {self.n_clusters:,}) is put in the one sequence "
                "that it fits, or counted as unclear. Check the sequences against the randomisation list."
            )
        if layout.kind and direction(layout.state) < 0:
            notes.append(
                f"Clusters move to {layout.conditions[0]}, which a fit takes as the reference. "
                "If that is the intervention, its effect has the opposite sign."
            )
        if layout.kind and (np.nanmax(layout.state, axis=1) > np.nanmin(layout.state, axis=1)).any():
            notes.append(
                "The conditions fall in different periods, so their crude difference includes any trend."
            )
        return (*self.warnings, *notes, *layout.notes, *self._notes)

    def summary(self) -> Summary:
        layout, spec = self._layout, self._layout.spec
        facts = [("Formula", spec.formula), *[("Design", str(self.kind))] * bool(self.kind)]
        facts.append(("Clusters", f"{self.n_clusters:,} ({spec.cluster})"))
        if layout.periods:
            facts.append(
                ("Periods", f"{len(self.periods)} ({layout.period}): {listing(self.periods, most=14)}")
            )
            facts.append(("Cells", f"{np.count_nonzero(layout.size):,} of {layout.size.size:,} observed"))
        if (unit := layout.groups.unit) is not None:
            visits = np.bincount(np.unique(np.column_stack([unit, layout.groups.period]), axis=0)[:, 0])
            repeated = f", {(visits > 1).sum():,} of them seen in more than one period" * bool(self.periods)
            facts.append(("Nested", f"{plural(len(visits), 'unit')} ({spec.nested}){repeated}"))
        if layout.treatment is not None:
            facts.append(("Treatment", f"{layout.treatment}: {listing(layout.levels)}"))
        facts.append(("Rows", f"{self.nobs:,} complete, {self._rows - self.nobs:,} dropped"))
        tables = [
            (
                "Sequences" + " (a dot is not observed)" * bool(np.isnan(layout.sequences[1]).any()),
                self.sequences,
            )
        ]
        tables = [*tables * (layout.treatment is not None), ("Sizes", self.sizes)]
        tables += [("Missing data", self.missing)] * bool(self._dropped)
        tables += [] if self._losses is None else [("Dropped rows by condition", self._losses)]
        tables.append(("Outcomes by condition, unadjusted", self.tidy()))
        notes = [*(WARNING + x for x in self.warnings), *self.notes[len(self.warnings) :]]
        return Summary("The trial as found in the data", facts, tables, notes)

    def _content(self) -> dict[str, Any]:
        layout = self._layout
        found: dict[str, Any] = {
            "formula": layout.spec.formula,
            "design": self.kind,
            "treatment": layout.treatment,
        }
        found |= {"n_dropped": self._rows - self.nobs, "outcomes": self.tidy()}
        names = ("n_clusters", "periods", "nobs", "sequences", "sizes", "missing", "losses", "cells")
        return found | {name: getattr(self, name) for name in (*names, "warnings", "notes")}
