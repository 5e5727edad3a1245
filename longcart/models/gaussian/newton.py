"""The search for D, by Newton's method on its Cholesky factor, with the boundary allowed."""

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import diagonal, independent, packed_gram, residual, unpack
from longcart.models.coordinates import within_groups
from longcart.models.gaussian.products import ZERO_PER_ROW, Products, estimable
from longcart.models.gaussian.profile import Objective, Profile, chart, n_covariances
from longcart.models.steps import downhill

MAX_STEPS = 200
# Below this many subjects per free entry of D, the likelihood often has more than one peak.
FEW_SUBJECTS = 20


def objective_for(products: Products, groups: tuple[Array, ...], reml: bool = False) -> Objective | None:
    """The problem that these subjects pose, or None if they leave no residual variance."""
    within, n_obs = products.within.sum(axis=1), products.n_obs.sum()
    total = unpack(within) + np.matmul(products.c, products.c.transpose(0, 2, 1)).sum(axis=0)
    keep, varies, bounded = estimable(total[np.triu_indices(len(total))], within, n_obs)
    varied = independent(within_groups(random_gram(products), groups), ZERO_PER_ROW * n_obs)
    groups = tuple(group[varied[group]] for group in groups if varied[group].any())
    saturated = n_obs == products.rank.sum()
    if not (bounded or (varies and saturated and _identified(products, groups))):
        return None
    return Objective(products=products, keep=keep, groups=groups, reml=reml)


def _identified(products: Products, groups: tuple[Array, ...]) -> bool:
    """Where the random effects span every subject's visits: whether no ZᵢDZᵢᵀ can stand in for σ²I."""
    r, q = products.r, len(products.r)
    if len(products) <= n_covariances(groups) + 1:
        return False
    noise = np.eye(q)[:, :, None] * (diagonal(r) > 0)
    pairs = [(a, b) for group in groups for a in group for b in group if a <= b]
    halves = [r[:, None, a] * r[None, :, b] for a, b in pairs]
    columns = np.array([(half + half.swapaxes(0, 1)).ravel() for half in halves] + [noise.ravel()])
    gram = columns @ columns.T
    return bool(residual(gram, independent(gram)[:-1]) > 1e-6 * gram[-1, -1])


def random_gram(products: Products) -> Array:
    """ZᵀZ."""
    return np.matmul(products.r, products.r.transpose(0, 2, 1)).sum(axis=0)


def optimise(objective: Objective, start: Array | None = None) -> tuple[Profile, bool]:
    """The best D, and whether the search converged. `start` is the factor of a similar fit."""
    best, converged = descend(objective, _moment_factor(objective) if start is None else start)
    informative = np.count_nonzero(objective.products.rank == objective.products.rank.max())
    if informative < FEW_SUBJECTS * n_covariances(objective.groups) or not converged:
        for other in _other_starts(objective):
            found, settled = descend(objective, other)
            if found.deviance < best.deviance - 1e-9 or (settled and not converged and _tie(found, best)):
                best, converged = found, settled
    return best, converged


def _tie(a: Profile, b: Profile) -> bool:
    return abs(a.deviance - b.deviance) < 1e-6


def _moment_factor(objective: Objective) -> Array:
    """A D that shares the variance beyond the within-subject part equally among the random effects."""
    products = objective.products
    n_obs, q = products.n_obs.sum(), len(products.r)
    total = objective.within + unpack(packed_gram(products.c).sum(axis=1))
    keep = independent(objective.within, ZERO_PER_ROW * n_obs)[:-1]
    noise = residual(objective.within, keep) / max(1, n_obs - products.rank.sum() - keep.sum())
    ratio = residual(total, objective.keep) / n_obs / noise if noise > ZERO_PER_ROW * n_obs else 2.0
    return np.eye(q) * np.sqrt(max(ratio - 1.0, 0.1) / q)


def _other_starts(objective: Objective) -> list[Array]:
    """Starts on either side of the usual one: rival peaks lie at small or at large variances."""
    factor = _moment_factor(objective)
    return [0.1 * factor / factor[0, 0], 3.0 * factor]


def descend(objective: Objective, start: Array) -> tuple[Profile, bool]:
    """The peak that is reached from one start, and whether the search converged."""
    allowed = np.zeros_like(start)
    for group in objective.groups:
        allowed[group[:, None], group] = 1.0
    here = Profile(objective, start * allowed)
    if not objective.groups:
        return here, True
    for _ in range(MAX_STEPS):
        local = chart(here)
        step, gain = downhill(local.gradient, local.hessian)
        move = np.tensordot(step, local.axes, axes=1)
        noise = 1e-13 * (objective.dof + abs(here.deviance))
        if gain < 1e-9 + noise:
            last = Profile(objective, _snap(local.factor + move))
            return (last if last.deviance < here.deviance + 1e-8 + noise else here), True
        for halvings in range(30):
            there = Profile(objective, local.factor + move * 0.5**halvings)
            if there.deviance < here.deviance:
                break
        else:  # No step helps: either rounding hides a tiny gain, or the search is stuck.
            return here, gain < 1e-5
        here = there
    return here, False


def _snap(factor: Array) -> Array:
    """Put a variance that has all but vanished on the boundary exactly."""
    return factor * (np.abs(factor).max(axis=0) > 1e-6)
