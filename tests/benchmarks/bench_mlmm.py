"""Two endpoints together, against one of them alone."""

import pandas as pd

import crtfit
from tests.benchmarks.harness import Row, timed
from tests.support.shared import SHARED


def rows():
    path = SHARED / "data" / "kdpp.csv"
    if not path.exists():
        print(f"mlmm is skipped: {path} is absent")
        return
    data = pd.read_csv(path)
    both, fit = timed(lambda: crtfit.fit("sbp_change + dbp_change ~ arm | exch(cluster)", data))
    one, _ = timed(lambda: crtfit.fit("sbp_change ~ arm | exch(cluster)", data))
    if not fit.converged:
        raise SystemExit("mlmm did not converge")
    yield Row(
        "`mlmm`, two endpoints of the Kerala trial (60 clusters)", both, "`lmm`, one endpoint", one, 1 / 5
    )
