"""Simulated trials for tests, made without crtfit so that they can check it."""

import numpy as np
import pandas as pd


def wedge(
    clusters=12,
    periods=4,
    size=6,
    *,
    seed=0,
    ragged=False,
    cohort=False,
    effect=0.3,
    cluster=0.2,
    cell=0.15,
    decay=0.0,
    slope=0.0,
    person=0.4,
):
    """A stepped wedge with the columns cluster, period, person, trt, age, sex, y, event, years and visits.

    `cluster`, `cell`, `slope` and `person` are variances. `ragged` gives unequal sizes and missing cells.
    """
    rng = np.random.default_rng(seed)
    i, j, k = (x.ravel() for x in np.indices((clusters, periods, size)))
    trt = (j > i % max(periods - 1, 1)).astype(int) if periods > 1 else i % 2
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    cells = rng.multivariate_normal(np.zeros(periods), cluster + cell * decay**lags, clusters)
    people = rng.normal(size=(clusters, size))[i, k] * np.sqrt(person) * cohort
    signal = 0.1 * j + (effect + np.sqrt(slope) * rng.normal(size=clusters)[i]) * trt + cells[i, j] + people
    age, years = rng.normal(50, 10, len(i)).round(1), rng.uniform(0.5, 2, len(i)).round(2)
    data = pd.DataFrame(
        {
            "cluster": i + 1,
            "period": j + 1,
            "person": k + 1 if cohort else j * size + k + 1,
            "trt": trt,
            "age": age,
            "sex": np.where(rng.random(len(i)) < 0.5, "F", "M"),
            "y": signal + rng.normal(size=len(i)),
            "event": (rng.random(len(i)) < 1 / (1 + np.exp(0.5 - signal.clip(min=-50)))).astype(int),
            "years": years,
            "visits": rng.poisson(years * np.exp(0.5 * signal.clip(max=20))),
        }
    )
    if ragged:
        share = rng.uniform(0.35, 1, clusters)[i] * (rng.random((clusters, periods)) > 0.12)[i, j]
        data = data[(rng.random(len(i)) < share) | ((k == 0) & (j == i % periods))].reset_index(drop=True)
    return data


def parallel(clusters=12, size=10, *, cluster=0.2, **options):
    """A two-arm trial of one period, with the columns of `wedge`."""
    return wedge(clusters, 1, size, cluster=cluster, cell=0.0, **options)
