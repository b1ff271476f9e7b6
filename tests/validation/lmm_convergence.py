"""How often `decay + slope` converges in the hardest of Ouyang's scenarios, and whether a restart does better."""

import numpy as np

import crtfit
from crtfit.plugin import gaussian_problem, solve_gaussian
from tests.support.trials import wedge


def run(replicates, restarts):
    """Whether each fit converged, and the log-likelihood that the best random restart gains on it."""
    scenario = {"cluster": 0.0, "cell": 0.01 / 0.99, "decay": 0.8, "slope": 0.21**2, "effect": 0.0}
    trials = [wedge(8, 5, 10, seed=seed, **scenario) for seed in range(replicates)]
    frame = crtfit.fit("y ~ period + trt | decay(cluster, period) + slope(trt)", trials[0]).frame
    frames = [frame.with_outcome(trial["y"].to_numpy()) for trial in trials]
    problems = [gaussian_problem(x, x.groups.y, x.groups.count, x.groups.squares) for x in frames]
    solutions = solve_gaussian(problems)
    rng, llf = np.random.default_rng(0), np.array([x.likelihood().value for x in solutions])
    best = llf
    for _ in range(restarts):
        start = np.array([10 ** rng.uniform(-3, 0), rng.uniform(), 10 ** rng.uniform(-3, 0)])
        best = np.maximum(best, [x.likelihood().value for x in solve_gaussian(problems, start=start)])
    return np.array([x.converged for x in solutions]), best - llf


if __name__ == "__main__":
    converged, gain = run(replicates=2000, restarts=10)
    print(
        f"{converged.sum()} of {len(converged)} converged; the largest gain from a restart is {gain.max():.2g}"
    )
