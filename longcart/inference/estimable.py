"""The part of a term's Type III hypothesis that can be tested when some cells are empty, as SAS defines it.

Give every term a parameter for each of its cells. A term's hypothesis is then the estimable combinations that
involve only it and the terms that contain it, and that are orthogonal to those which involve only the latter.
"""

import math
from itertools import pairwise, product

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.formula.design import Block, Design, Part, factors_of, width
from longcart.models.estimates import Aliasing

TOLERANCE = 1e-8
ROWS_IN_CELL = 4  # Of the small design that relates the cells to the model's columns.


def estimable_hypothesis(design: Design, term: Block, aliasing: Aliasing) -> Array:
    """Give a term's testable hypothesis as (p, r) combinations of the coefficients, where r may be 0."""
    every = design.mean_blocks
    starts = np.cumsum([0, *map(width, every)])
    columns = [np.arange(start, end) for start, end in pairwise(starts)]  # Of each block.

    # Only the terms with the same numeric factors as this one take part.
    chosen = [k for k, block in enumerate(every) if numbers_in(block) == numbers_in(term)]
    blocks = [every[k] for k in chosen]
    places = np.concatenate([columns[k] for k in chosen])

    # A basis of their estimable combinations, in the coefficients and then in the cells' parameters.
    unknown = aliasing.directions[:, places]
    estimable = _null_space(unknown / np.abs(aliasing.directions).max(axis=1, keepdims=True))
    in_cells = _to_cells(blocks).T @ estimable

    # Keep those that involve only the term and the terms that contain it, less what the latter give alone.
    sizes = [math.prod(map(_n_cells, block)) for block in blocks]
    is_own = np.repeat([factors_of(block) == factors_of(term) for block in blocks], sizes)
    contains = np.repeat([factors_of(block) >= factors_of(term) for block in blocks], sizes)
    allowed = _null_space(in_cells[~contains])
    of_higher = _null_space(in_cells[~contains | is_own])
    if of_higher.size:
        projection = np.linalg.lstsq(in_cells @ of_higher, in_cells @ allowed, rcond=None)[0]
        allowed = allowed - of_higher @ projection

    vectors, lengths, _ = np.linalg.svd(estimable @ allowed, full_matrices=False)
    basis = vectors[:, lengths > TOLERANCE]
    x = np.zeros((starts[-1], basis.shape[1]))
    x[places] = basis
    own = next(k for k, block in enumerate(every) if block is term)
    return _one_for_each_column(x, columns[own])


def _one_for_each_column(x: Array, own: Array) -> Array:
    """Restate a hypothesis so that each combination has a unit weight on one of the term's `own` columns.

    The statistic is the same in any basis. Its denominator's degrees of freedom are lmerTest's in this one.
    """
    leading: list[int] = []
    for j in own:
        if np.linalg.matrix_rank(x[[*leading, j]], TOLERANCE) > len(leading):
            leading.append(j)
    if x.size and len(leading) == x.shape[1]:
        x = x @ np.linalg.inv(x[leading])
    return np.where(np.abs(x) > 1e-12, x, 0.0)


def numbers_in(block: Block) -> set[str]:
    """Name the numeric factors of a term."""
    return {part.factor for part in block if part.coding is None}


def _n_cells(part: Part) -> int:
    return len(part.levels or part.suffixes)


def _null_space(matrix: Array) -> Array:
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, lengths, vectors = scipy.linalg.svd(matrix)
    return vectors[np.count_nonzero(lengths > TOLERANCE) :].T


def _to_cells(blocks: list[Block]) -> Array:
    """The (coefficients, cells) matrix that makes each cell's indicator of the model's columns.

    It is solved for on a small design that has every cell of every term, with the other factors at random.
    """
    sizes = {part.factor: _n_cells(part) for block in blocks for part in block}
    rng = np.random.default_rng(0)
    rows = []  # Each holds the level of every factor.
    for block in blocks:
        for cell in product(*(range(_n_cells(part)) for part in block)):
            own = {part.factor: level for part, level in zip(block, cell, strict=True)}
            for _ in range(ROWS_IN_CELL):
                at_random = {name: int(rng.integers(n)) for name, n in sizes.items()}
                rows.append(at_random | own)

    def columns(row: dict[str, int], coded: bool) -> Array:
        found = []
        for block in blocks:
            values: Array = np.ones(1)
            for part in block:  # Later parts change more slowly.
                coding = part.coding if coded and part.coding is not None else np.eye(_n_cells(part))
                values = np.kron(coding[row[part.factor]], values)
            found.append(values)
        return np.concatenate(found)

    coded = np.array([columns(row, coded=True) for row in rows])
    cells = np.array([columns(row, coded=False) for row in rows])
    return np.linalg.lstsq(coded, cells, rcond=None)[0]
