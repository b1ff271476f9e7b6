"""Textbook formulas with each cluster's whole covariance matrix: the independent check on the fast algebra."""

import attrs
import numpy as np
from scipy import linalg


def power(matrix, exponent):
    """A symmetric matrix to a power, taking the pseudo-inverse where it is singular."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-11 * values.max()
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def covariance(rows, components):
    """One cluster's V, entry by entry. Periods are numbered from 1 without gaps."""
    period, trt, person = (rows[name].to_numpy() for name in ("period", "trt", "person"))
    get = components.get
    v = get("residual") * np.eye(len(rows)) + get("cluster", 0)
    v = v + get("cluster_period", 0) * float(get("decay", 0)) ** np.abs(np.subtract.outer(period, period))
    if "periods" in components:
        v = v + components["periods"][np.ix_(period - 1, period - 1)]
    v = v + get("slope", 0) * np.outer(trt, trt) + get("nested", 0) * np.equal.outer(person, person)
    return v + get("slope_correlation", 0) * np.sqrt(get("cluster", 0) * get("slope", 0)) * np.add.outer(
        trt, trt
    )


def design(data, *covariates):
    """X for `period + covariates`."""
    dummies = [data["period"] == period for period in sorted(data["period"].unique())[1:]]
    return np.column_stack([np.ones(len(data)), *dummies, *(data[name] for name in covariates)]).astype(float)


@attrs.define(slots=False)
class Gls:
    """Generalised least squares, from a list of X, y and V with one entry for each cluster."""

    xs: list
    ys: list
    vs: list

    @classmethod
    def of(cls, data, x, components, outcome="y"):
        members = list(data.groupby("cluster").indices.values())
        ys = [data[outcome].to_numpy(float)[i] for i in members]
        return cls([x[i] for i in members], ys, [covariance(data.iloc[i], components) for i in members])

    def __attrs_post_init__(self):
        self.weighted = [np.linalg.solve(v, x) for x, v in zip(self.xs, self.vs, strict=True)]
        self.m = np.linalg.inv(sum(w.T @ x for w, x in zip(self.weighted, self.xs, strict=True)))
        self.beta = self.m @ sum(w.T @ y for w, y in zip(self.weighted, self.ys, strict=True))
        self.rs = [y - x @ self.beta for x, y in zip(self.xs, self.ys, strict=True)]
        self.n, self.p = sum(map(len, self.ys)), len(self.beta)

    def llf(self, reml=True):
        total = sum(
            np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r) for v, r in zip(self.vs, self.rs, strict=True)
        )
        return (
            -(total + (self.n - reml * self.p) * np.log(2 * np.pi) - reml * np.linalg.slogdet(self.m)[1]) / 2
        )

    def variance(self, name):
        clusters, n, p, m = len(self.xs), self.n, self.p, self.m
        meat = np.zeros((p, p))
        for x, w, v, r in zip(self.xs, self.weighted, self.vs, self.rs, strict=True):
            rest = np.eye(len(r)) - x @ m @ w.T
            left = right = w.T @ r
            if name in ("CR3", "MD", "BC1"):
                left = w.T @ np.linalg.solve(rest, r)
                right = right if name == "BC1" else left
            elif name == "KC":
                left = right = w.T @ np.linalg.solve(linalg.sqrtm(rest).real, r)
            elif name == "CR2":
                left = right = w.T @ self.adjustment(x, v) @ r
            elif name == "FG":
                left = right = left / np.sqrt(1 - np.minimum(0.75, np.diag(w.T @ x @ m)))
            meat += (np.outer(left, right) + np.outer(right, left)) / 2
        stata = clusters * (n - 1) / ((clusters - 1) * (n - p))
        if name == "MBN":
            return stata * m @ meat @ m + min(0.5, p / (clusters - p)) * max(1, np.trace(m @ meat) / p) * m
        factor = {"CR1": clusters / (clusters - 1), "CR1P": clusters / (clusters - p), "CR1S": stata}
        return m if name == "model" else factor.get(name, 1) * m @ meat @ m

    def adjustment(self, x, v):
        root = power(v, 0.5)
        return root @ power(root @ (v - x @ self.m @ x.T) @ root, -0.5) @ root

    def satterthwaite(self, contrast, name="CR2"):
        """The df of CR2 or CR3, from the whole trial's residual covariance."""
        x, columns = np.vstack(self.xs), []
        for xi, w, v in zip(self.xs, self.weighted, self.vs, strict=True):
            a = self.adjustment(xi, v) if name == "CR2" else np.linalg.inv(np.eye(len(v)) - w @ self.m @ xi.T)
            columns.append((a @ w @ self.m @ contrast)[:, None])
        g = linalg.block_diag(*columns)
        p = g.T @ (linalg.block_diag(*self.vs) - x @ self.m @ x.T) @ g
        return np.trace(p) ** 2 / (p**2).sum()
