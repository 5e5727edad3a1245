"""The search for the covariance: Fisher scoring from afar, and Newton's method near the peak."""

from dataclasses import dataclass, replace

import numpy as np

from longcart._common.arrays import Array
from longcart.models.coordinates import snapped
from longcart.models.steps import downhill
from longcart.models.structured.deviance import Deviance, LocalShape

MAX_STEPS, MOST_SCORING_STEPS, MOST_HALVINGS = 150, 12, 30
NEAR = 2.0  # Newton's method takes over once scoring promises less than this fall in the deviance.

FAR = 10.0  # A sample of the subjects leads the way while scoring promises it more than this.

NO_VARIANCE = 1e-14  # The response has unit mean square, so a variance below this is none at all.


@dataclass(frozen=True)
class SearchEnd:
    """Where a search ended."""

    best: Deviance
    converged: bool
    unbounded: bool = False  # The likelihood rose without end, towards a singular covariance.


def descend(start: Deviance) -> SearchEnd:
    """Find the peak that is reached from one start. It has converged only if the true Hessian says so."""
    here, is_near = start, False
    for steps in range(MAX_STEPS):
        if is_degenerate(here):
            return SearchEnd(here, converged=False, unbounded=True)
        local = here.derivatives
        axes = even_axes(local)
        gradient = local.gradient @ axes
        is_near = is_near or gradient @ gradient / 2 < NEAR or steps >= MOST_SCORING_STEPS
        if is_near:
            along, gain = downhill(gradient, axes.T @ local.hessian @ axes, longest=10.0)
        else:
            along, gain = -gradient, float(gradient @ gradient / 2)
        step = _bounded(here, axes @ along)

        noise = 1e-13 * (here.problem.dof + abs(here.value))
        if gain < 1e-9 + noise:
            last = _try(here, step, is_last=True)
            return SearchEnd(
                last if last and last.value < here.value + 1e-8 + noise else here, converged=True
            )
        there = _line_search(here, step)
        if there is None:  # No step helps: either rounding hides a tiny gain, or the search is stuck.
            return SearchEnd(here, converged=gain < 1e-5)
        here = there
    return SearchEnd(here, converged=False)


def approach(start: Deviance) -> Deviance:
    """Take the first steps of a descent, and stop while the peak is still plainly ahead."""
    here = start
    for _ in range(MOST_SCORING_STEPS):
        axes = even_axes(here.derivatives)
        gradient = here.derivatives.gradient @ axes
        if gradient @ gradient / 2 < FAR:
            break
        there = _line_search(here, _bounded(here, -axes @ gradient))
        if there is None or is_degenerate(there):
            break
        here = there
    return here


def even_axes(local: LocalShape) -> Array:
    """Give (r, k) directions along which the expected curvature is 1. Those that have none are left out.

    The curvature of the coordinates counts too, whatever its sign. It is all that is left at a boundary,
    such as a variance or a correlation of 0.
    """
    metric = local.expected
    if local.bend.any():
        bend_size = np.sqrt(np.abs(np.diag(metric)) + np.abs(np.diag(local.bend)) + 1e-300)
        values, vectors = np.linalg.eigh(local.bend / bend_size / bend_size[:, None])
        vectors *= bend_size[:, None]
        metric = metric + (vectors * np.abs(values)) @ vectors.T
    size = np.sqrt(np.diag(metric).clip(0))
    size = np.where(size > 1e-7, size, np.inf)
    values, vectors = np.linalg.eigh(metric / size / size[:, None])
    curved = values > 1e-13 * values[-1]
    return vectors[:, curved] / np.sqrt(values[curved]) / size[:, None]


def is_degenerate(here: Deviance) -> bool:
    """Tell whether some visit has no variance left, given a subject's earlier ones."""
    for leaf, own in zip(here.leaves, here.parameters, strict=True):
        for part in leaf:
            least = own.structure.least_share * np.einsum("gjj->gj", part.covariance) + NO_VARIANCE
            if (part.innovations < least).any():
                return True
    return False


def _bounded(here: Deviance, step: Array) -> Array:
    """Shorten a step until no coordinate moves further than it may."""
    longest = np.concatenate([own.longest_step() for own in here.parameters])
    return step / max(1.0, np.abs(step / longest).max())


def _line_search(here: Deviance, step: Array) -> Deviance | None:
    for halvings in range(MOST_HALVINGS):
        there = _try(here, step * 0.5**halvings)
        if there is not None and there.value < here.value:
            return there
    return None


def _try(here: Deviance, step: Array, is_last: bool = False) -> Deviance | None:
    parameters = here.after(step)
    if is_last:
        sd = np.sqrt(min(part.innovations.min() for leaf in here.leaves for part in leaf))
        parameters = [replace(own, factor=snapped(own.factor, sd)) for own in parameters]
    try:
        return Deviance(here.problem, parameters)
    except np.linalg.LinAlgError:
        return None
