"""Means of a binary response or a count over a whole population: its random effects and its other factors.

Such a mean is no linear function of the coefficients, and it depends on the variances too. Its grid is
therefore its tangent at the estimates, which is the delta method. After the p columns of the coefficients,
that grid has q² more for the entries of the random effects' covariance.
"""

from dataclasses import replace

import numpy as np

from longcart._common.errors import LongCARTError
from longcart.families.forecast import population
from longcart.families.scales import Measure
from longcart.fitted.frequencies import Frequencies
from longcart.fitted.tree import FittedTree
from longcart.inference.following import in_random_part_alone
from longcart.inference.grid import Axes, Grid, cells_of


def population_grid(
    record: FittedTree, node: int, axes: Axes, counts: Frequencies | None, measure: Measure
) -> Grid:
    """Give the tangent of one node's means, on the scale of a measure."""
    cells, found = cells_of(record, axes, (), counts, random=True), record.source.estimates(node)
    for name in in_random_part_alone(record):
        if name not in axes and name not in cells.outline.followed:
            typical = record.source.typical
            other = f"Or ask by {typical.time!r}, which it follows."
            if name not in typical.follows:
                other = f"If it is the time, pass time={name!r} when you fit, and ask by it."
            raise LongCARTError(
                f"A mean over the population depends on {name!r}, which has a random slope. Choose its "
                f"values, as in at={{{name!r}: [...]}}. {other}"
            )
    link, matrices = record.family.link, cells.matrices
    rows = population(found, matrices, random=True)
    eta, by_centre, by_variance = link.averaged(rows.centre, rows.variance)
    slope = np.nan_to_num(link.slope(eta))  # A cell that is not estimable has no slope, and a mean of NaN.
    in_variances = (matrices.z[:, None] * matrices.z).reshape(-1, len(eta)) * np.nan_to_num(by_variance)
    tangent = cells.averaged(np.vstack([matrices.x * np.nan_to_num(by_centre), in_variances]) * slope)

    mean = cells.averaged(link.inverse(eta)) + cells.outline.offset
    with np.errstate(divide="ignore", invalid="ignore"):
        value, tangent = measure.of_mean(mean), np.nan_to_num(tangent * measure.slope(mean))
    through_coefficients = np.tensordot(found.solution, tangent[: len(found.solution)], axes=1)
    return replace(
        cells.outline, x=tangent, offset=np.where(np.isfinite(value), value, np.nan) - through_coefficients
    )
