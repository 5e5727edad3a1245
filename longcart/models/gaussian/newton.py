"""The search for D, by Newton's method on its Cholesky factor, with the boundary allowed."""

from itertools import combinations_with_replacement

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import diagonal, independent, residual, unpack
from longcart.models.coordinates import ZERO_PER_ROW, snapped, varied_groups, within_groups
from longcart.models.gaussian.products import Products, estimable, summed_gram
from longcart.models.gaussian.profile import Objective, Profile, chart, n_covariances
from longcart.models.steps import downhill

MAX_STEPS = 200
# Below this many subjects per free entry of D, the likelihood often has more than one peak.
FEW_SUBJECTS = 20


def objective_for(products: Products, groups: tuple[Array, ...]) -> Objective | None:
    """Set up the problem that these subjects pose, or give None if they leave no residual variance."""
    n_obs = products.n_obs.sum()
    within = products.within.sum(axis=1)
    total = unpack(within) + summed_gram(products.c)  # WᵀW
    keep, varies, varies_within = estimable(total[np.triu_indices(len(total))], within, n_obs)
    _, groups = varied_groups(random_gram(products), groups, n_obs)
    if not varies_within:
        # The likelihood has no maximum, unless that is only because the random effects span all the visits.
        saturated = n_obs == products.rank.sum()
        if not (varies and saturated and _identified(products, groups)):
            return None
    return Objective(products=products, keep=keep, groups=groups, reml=False)


def _identified(products: Products, groups: tuple[Array, ...]) -> bool:
    """Tell whether σ² can be told from D, where the random effects span every subject's visits.

    It can unless some D has RᵢDRᵢᵀ = I for every subject. So I is regressed on what each entry of D adds.
    """
    if len(products) <= n_covariances(groups) + 1:
        return False
    r = products.r
    parts = []
    for group in groups:
        for a, b in combinations_with_replacement(group, 2):
            half = r[:, None, a] * r[None, :, b]
            parts.append((half + half.swapaxes(0, 1)).ravel())
    identity = np.eye(len(r))[:, :, None] * (diagonal(r) > 0)  # As large as each subject's rank.
    columns = np.array([*parts, identity.ravel()])
    gram = columns @ columns.T
    return bool(residual(gram, independent(gram)[:-1]) > 1e-6 * gram[-1, -1])


def random_gram(products: Products) -> Array:
    """Give ZᵀZ over all these subjects: (q, q)."""
    return summed_gram(products.r)


def optimise(objective: Objective, start: Array | None = None) -> tuple[Profile, bool]:
    """Find the best D, and tell whether the search converged. `start` is the factor of a similar fit."""
    best, converged = descend(objective, _moment_factor(objective) if start is None else start)
    informative = np.count_nonzero(objective.products.rank == objective.products.rank.max())
    if converged and informative >= FEW_SUBJECTS * n_covariances(objective.groups):
        return best, converged
    for other in _other_starts(objective):
        found, settled = descend(objective, other)
        is_better = found.deviance < best.deviance - 1e-9
        confirms = settled and not converged and abs(found.deviance - best.deviance) < 1e-6
        if is_better or confirms:
            best, converged = found, settled
    return best, converged


def _moment_factor(objective: Objective) -> Array:
    """Give a first guess at D's factor, in which the random effects have equal shares of the variance.

    As Z has unit mean square, the total variance is about σ²(1 + tr D), with σ² the variance within subjects.
    """
    products = objective.products
    n_obs = products.n_obs.sum()
    q = len(products.r)
    keep = independent(objective.within, ZERO_PER_ROW * n_obs)[:-1]
    dof_within = max(1, n_obs - products.rank.sum() - keep.sum())
    noise = residual(objective.within, keep) / dof_within
    total = objective.within + summed_gram(products.c)
    ratio = residual(total, objective.keep) / n_obs / noise if noise > ZERO_PER_ROW * n_obs else 2.0
    return np.eye(q) * np.sqrt(max(ratio - 1.0, 0.1) / q)


def _other_starts(objective: Objective) -> list[Array]:
    """Give starts on either side of the usual one, since rival peaks lie at small or at large variances."""
    factor = _moment_factor(objective)
    return [0.1 * factor / factor[0, 0], 3.0 * factor]


def descend(objective: Objective, start: Array) -> tuple[Profile, bool]:
    """Go down from one start to a minimum of the deviance, and tell whether the search converged."""
    here = Profile(objective, within_groups(start, objective.groups))
    if not objective.groups:
        return here, True
    for _ in range(MAX_STEPS):
        local = chart(here)
        step, gain = downhill(local.gradient, local.hessian)
        move = np.tensordot(step, local.axes, axes=1)
        rounding = 1e-13 * (objective.dof + abs(here.deviance))
        if gain < 1e-9 + rounding:  # One last step, which is kept unless it does clear harm.
            last = Profile(objective, snapped(local.factor + move))
            if last.deviance < here.deviance + 1e-8 + rounding:
                return last, True
            return here, True
        there = _first_lower(here, local.factor, move)
        if there is None:  # Either rounding hides a tiny gain, or the search is stuck.
            return here, gain < 1e-5
        here = there
    return here, False


def _first_lower(here: Profile, factor: Array, move: Array) -> Profile | None:
    """Halve a move from this factor until the deviance falls. None if it never does."""
    for halvings in range(30):
        there = Profile(here.objective, factor + move * 0.5**halvings)
        if there.deviance < here.deviance:
            return there
    return None
