"""Each subject's marginal log-likelihood, with its exact score and information.

The score is the posterior mean of the score given t. The information is the posterior mean of the
information given t, less the posterior covariance of that score (Louis's identity).

Shapes are for n subjects, v visits, K nodes, q random effects and d parameters. `columns` are, for each
parameter of η, the column (v, n) of [X, Z] that it multiplies.
"""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import triangle
from longcart.models.generalized.matrices import multiply
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.quadrature import NEAR_MODE, Block, Posterior


@dataclass(frozen=True)
class SubjectTerms:
    """Each subject's marginal log-likelihood, with its score and information."""

    loglik: Array  # (n,)
    score: Array  # (d, n)
    information: Array  # (d, d, n)


def subject_terms(block: Block, at: Parameters, points: int, tolerance: float = NEAR_MODE) -> SubjectTerms:
    """Give the log-likelihood, score and information of each of a block's subjects."""
    v, n = block.offset.shape
    d = len(at.vector)
    columns = block.columns[at.column]
    out = SubjectTerms(np.empty(n), np.empty((d, n)), np.zeros((d, d, n)))
    first, _, pair = triangle(1 + at.q)
    moments = np.zeros((len(first), v, n))

    for nodes in block.posteriors(at, points, tolerance):
        strip = nodes.strip
        information = out.information[:, :, strip.subjects]
        strip.of(moments)[:] = _curvature_moments(nodes)
        scores = _scores_given_t(at, strip.of(columns), nodes)
        _fill_dispersion(at, strip.of(columns), nodes, information)
        if block.counts.are_large:
            _move_with_mode(at, strip.of(block.columns), nodes, scores, information)
        score = nodes.mean(scores)
        scores -= score[:, None]
        information -= nodes.mean_products(scores, scores)
        out.score[:, strip.subjects] = score
        out.loglik[strip.subjects] = nodes.loglik

    # Given t, the information on two parameters of η sums curvature × their columns × their multipliers.
    for entry in range(1 + at.q):
        rows = np.flatnonzero(at.multiplier == entry)
        weighted = columns * moments[pair[entry, at.multiplier]]
        out.information[rows, : len(columns)] += np.einsum("ivn,jvn->ijn", columns[rows], weighted)
    return out


def _curvature_moments(nodes: Posterior) -> Array:
    """Average each row's curvature times each pair of entries of (1, t), to (pairs, v, n), packed."""
    multipliers = nodes.multipliers
    first, second, _ = triangle(len(multipliers))
    weighted = multipliers * nodes.weights
    products = np.empty_like(weighted, shape=(len(first), *nodes.weights.shape))
    for a, b, product in zip(first, second, products, strict=True):
        np.multiply(weighted[a], multipliers[b], out=product)
    return multiply(products, nodes.density.curvature.swapaxes(0, 1))


def _scores_given_t(at: Parameters, columns: Array, nodes: Posterior) -> Array:
    """Give the score at each node, as (d, K, n)."""
    scores = multiply(columns, nodes.density.slope)
    for score, col in zip(scores[at.in_factor], at.cols, strict=True):
        score *= nodes.t[col]
    dispersion = nodes.density.for_dispersion
    if dispersion is None:
        return scores
    return np.concatenate([scores, dispersion.slope[None]])


def _fill_dispersion(at: Parameters, columns: Array, nodes: Posterior, information: Array) -> None:
    """Write any dispersion's row and column of the mean information given t."""
    dispersion = nodes.density.for_dispersion
    if dispersion is None:
        return
    mixed = nodes.mean_products(nodes.multipliers, dispersion.mixed)
    information[-1, :-1] = information[:-1, -1] = np.einsum("jvn,jvn->jn", columns, mixed[at.multiplier])
    information[-1, -1] = (nodes.weights * dispersion.curvature).sum(axis=0)


def _move_with_mode(at: Parameters, xz: Array, nodes: Posterior, scores: Array, information: Array) -> None:
    """Change the scores and the information given t, in place, to those of a t that follows its mode.

    With large counts, Louis's two terms are huge and nearly equal. The identity holds however t moves
    with the parameters, and this choice takes the huge part out of both before they are summed.
    """
    z = xz[at.p :]
    loading = at.loading(z)
    density = nodes.density
    slope_in_t = multiply(loading, density.slope) - nodes.t
    moments = nodes.mean_products(nodes.multipliers, density.curvature)
    curvature_in_t = np.eye(at.q) + np.einsum("avn,bvn->nab", loading * moments[0], loading)

    # Minus the second derivative in t and each parameter, as (n, q, d).
    coupling = np.einsum("avn,jvn->naj", loading, xz[at.column] * moments[at.multiplier])
    through_loading = np.einsum("jvn,vn->nj", z[at.rows], nodes.mean(density.slope))
    coupling[:, at.cols, at.p + np.arange(len(at.cols))] -= through_loading
    if density.for_dispersion is not None:
        mixed = np.einsum("avn,vn->na", loading, nodes.mean(density.for_dispersion.mixed))
        coupling = np.concatenate([coupling, mixed[:, :, None]], axis=2)

    shift = np.linalg.solve(curvature_in_t, coupling)
    scores -= np.einsum("naj,akn->jkn", shift, slope_in_t)
    information -= np.einsum("nai,naj->ijn", coupling, shift)
