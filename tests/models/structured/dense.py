"""A model with a covariance term, written with one dense matrix for each subject."""

import numpy as np
from scipy import linalg, stats

TERMS = [f"{name}(t | id)" for name in ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "sp_exp")]
TERMS += ["(1 | id) + ar1(t | id)", "(1 | id) + ar1h(t | id)", "(t | id) + sp_exp(t | id)"]


def columns(rows):
    """Those of y ~ t * arm."""
    return np.column_stack([np.ones(len(rows)), rows["t"], rows["arm"], rows["t"] * rows["arm"]])


def covariance(model, rows, weights=None):
    """Var(y) of one subject's rows, from the public members of a fitted model."""
    times = rows["t"].tolist()
    errors = model.residual_cov(sorted(set(times))).loc[times, times].to_numpy()
    if weights:
        errors = errors / np.sqrt(np.outer(rows[weights], rows[weights]))
    z = columns(rows)[:, : len(model.cov_re)]
    return errors + z @ model.cov_re.to_numpy() @ z.T


def subjects(model, data, weights=None):
    """Each subject's (X, V, y), in the order of their ids."""
    return [(columns(d), covariance(model, d, weights), d["y"].to_numpy()) for _, d in data.groupby("id")]


def loglik(parts, beta):
    return sum(stats.multivariate_normal.logpdf(y, x @ beta, v) for x, v, y in parts)


def rescaled_loglik(parts):
    """The log-likelihood at the best coefficients, and the best multiple of the covariances."""
    root = linalg.block_diag(*(np.linalg.cholesky(v) for _, v, _ in parts))
    x = np.linalg.solve(root, np.vstack([x for x, _, _ in parts]))
    y = np.linalg.solve(root, np.concatenate([y for _, _, y in parts]))
    rss = np.sum((y - x @ np.linalg.lstsq(x, y, rcond=None)[0]) ** 2)
    return -0.5 * len(y) * (np.log(2 * np.pi * rss / len(y)) + 1) - np.log(np.diag(root)).sum()


def scores(parts, beta):
    """The subjects' scores (N, p) and information matrices (N, p, p)."""
    weighted = [np.linalg.solve(v, x).T for x, v, _ in parts]
    u = [w @ (y - x @ beta) for w, (x, _, y) in zip(weighted, parts, strict=True)]
    return np.array(u), np.array([w @ x for w, (x, _, _) in zip(weighted, parts, strict=True)])


def cr2(x, v, residual, units):
    """The CR2 covariance of Pustejovsky and Tipton, for a whole cohort's matrices and each row's unit."""
    bread, meat = np.linalg.inv(x.T @ np.linalg.solve(v, x)), 0
    for unit in set(units):
        own = units == unit
        block = v[own][:, own]
        root = linalg.sqrtm(block)
        adjust = root @ np.linalg.inv(linalg.sqrtm(root @ (block - x[own] @ bread @ x[own].T) @ root)) @ root
        score = x[own].T @ np.linalg.solve(block, adjust @ residual[own])
        meat = meat + np.outer(score, score)
    return bread @ meat @ bread
