"""Slow, plain versions of the algebra, written with each subject's dense matrices."""

from itertools import product

import numpy as np
from scipy import linalg, optimize, stats

import longcart
from tests.cohorts import quietly


def subjects(data, fixed, random):
    """Each subject's (X, Z, y), in the order of their ids. A column named "1" is the intercept."""
    data = data.assign(**{"1": 1.0})
    return [
        (d[fixed].to_numpy(float), d[random].to_numpy(float), d["y"].to_numpy())
        for _, d in data.groupby("id")
    ]


def covariance(z, cov_re, scale):
    return z @ cov_re @ z.T + scale * np.eye(len(z))


def loglik(parts, beta, cov_re, scale):
    return sum(
        stats.multivariate_normal.logpdf(y, x @ beta, covariance(z, cov_re, scale)) for x, z, y in parts
    )


def profile_loglik(parts, relative):
    """The log-likelihood at one relative covariance, with the best β and σ²."""
    x, y = np.vstack([part[0] for part in parts]), np.concatenate([part[2] for part in parts])
    root = linalg.block_diag(*(np.linalg.cholesky(covariance(z, relative, 1.0)) for _, z, _ in parts))
    x, y = (linalg.solve_triangular(root, a, lower=True) for a in (x, y))
    rss = np.sum((y - x @ np.linalg.lstsq(x, y, rcond=None)[0]) ** 2)
    return -0.5 * len(y) * (np.log(2 * np.pi * rss / len(y)) + 1) - np.log(np.diag(root)).sum()


def best_intercept_loglik(parts):
    """By a grid, then Brent's method around its best point."""
    grid = np.append(0, np.logspace(-2, 3, 16))
    values = [profile_loglik(parts, np.array([[d]])) for d in grid]
    k = int(np.argmax(values))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(lambda d: -profile_loglik(parts, np.array([[d]])), bounds=bounds)
    return max(-found.fun, values[k])


def scores(parts, model):
    """The subjects' scores (N, p) and information matrices (N, p, p) at a fitted model."""
    beta, cov_re = model.params.to_numpy(), model.cov_re.to_numpy()
    weighted = [np.linalg.solve(covariance(z, cov_re, model.scale), x).T for x, z, _ in parts]
    u = [w @ (y - x @ beta) for w, (x, _, y) in zip(weighted, parts, strict=True)]
    return np.array(u), np.array([w @ x for w, (x, _, _) in zip(weighted, parts, strict=True)])


def chi_square(u, j, levels):
    sums = [(u[levels == g].sum(axis=0), np.sum(levels == g)) for g in set(levels)]
    return sum(s @ np.linalg.solve(m * j.mean(axis=0), s) for s, m in sums)


def bridge_maxima(u, j, x):
    root = np.linalg.inv(linalg.sqrtm(j.mean(axis=0)))
    return np.abs([root @ u[x <= cut].sum(axis=0) for cut in set(x)]).max(axis=0) / np.sqrt(len(u))


def sandwich(u, j, left):
    h, rest = j[left].sum(axis=0) @ np.linalg.inv(j.sum(axis=0)), np.eye(u.shape[1])
    v = (rest - h) @ u[left].T @ u[left] @ (rest - h).T + h @ u[~left].T @ u[~left] @ h.T
    s = u[left].sum(axis=0)
    return s @ np.linalg.solve(v, s)


def sup_tail(b, p, shares):
    steps = np.diff(np.log(shares / (1 - shares)))
    half = np.sqrt(b * steps) * (1 - (p - 1) / b) / 2
    overshoot = (stats.norm.cdf(half) - 0.5) / half / (half * stats.norm.cdf(half) + stats.norm.pdf(half))
    return stats.chi2.sf(b, p) + (b - p + 1) * stats.chi2.pdf(b, p) * np.sum(steps * overshoot)


def best_split(formula, data, sides, minbucket):
    """The highest log-likelihood over these masks of rows, by refitting both sides of each from scratch."""
    found = []
    for left in sides:
        if min(data["id"][left].nunique(), data["id"][~left].nunique()) >= minbucket:
            found.append(
                sum(quietly(longcart.lmm, formula, data[side], group="id").llf for side in (left, ~left))
            )
    return max(found)


def subtrees(nodes, node=1):
    """The leaves of every subtree."""
    yield [node]
    if 2 * node in nodes:
        for left, right in product(subtrees(nodes, 2 * node), subtrees(nodes, 2 * node + 1)):
            yield left + right
