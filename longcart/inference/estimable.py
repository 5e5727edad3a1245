"""The part of a term's Type III hypothesis that can be tested when some cells are empty, as SAS defines it.

Give every term a parameter for each of its cells. A term's hypothesis is then the estimable combinations that
involve only it and the terms that contain it, and that are orthogonal to those which involve only the latter.
"""

from itertools import product

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.formula.design import Block, Design, Part, width
from longcart.models.estimates import Aliasing

TOLERANCE = 1e-8


def estimable_hypothesis(design: Design, term: Block, aliasing: Aliasing) -> Array:
    """Give (p, r) combinations of the coefficients, where r may be 0."""
    every = (*design.fixed, *design.shared)
    starts = np.cumsum([0, *map(width, every)])
    chosen = [k for k, block in enumerate(every) if _numbers(block) == _numbers(term)]
    blocks = [every[k] for k in chosen]
    places = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in chosen])

    unknown = aliasing.directions[:, places]
    estimable = _null_space(unknown / np.abs(aliasing.directions).max(axis=1, keepdims=True))
    in_cells = _to_cells(blocks).T @ estimable
    sizes = [np.prod([_n_cells(part) for part in block], dtype=int) for block in blocks]
    is_own = np.repeat([_factors(block) == _factors(term) for block in blocks], sizes)
    contains = np.repeat([_factors(block) >= _factors(term) for block in blocks], sizes)
    allowed, of_higher = _null_space(in_cells[~contains]), _null_space(in_cells[~contains | is_own])
    if of_higher.size:
        allowed = (
            allowed - of_higher @ np.linalg.lstsq(in_cells @ of_higher, in_cells @ allowed, rcond=None)[0]
        )
    vectors, lengths, _ = np.linalg.svd(estimable @ allowed, full_matrices=False)
    x = np.zeros((starts[-1], np.count_nonzero(lengths > TOLERANCE)))
    x[places] = vectors[:, lengths > TOLERANCE]
    return _one_for_each_column(x, np.arange(width(term)) + starts[[b is term for b in every].index(True)])


def _one_for_each_column(x: Array, own: Array) -> Array:
    """The same hypothesis with a unit weight on one of the term's columns in each combination.

    The statistic is the same in any basis. Its denominator's degrees of freedom are lmerTest's in this one.
    """
    leading: list[int] = []
    for j in own:
        if np.linalg.matrix_rank(x[[*leading, j]], TOLERANCE) > len(leading):
            leading.append(j)
    if x.size and len(leading) == x.shape[1]:
        x = x @ np.linalg.inv(x[leading])
    return np.where(np.abs(x) > 1e-12, x, 0.0)


def _factors(block: Block) -> set[str]:
    return {part.factor for part in block}


def _numbers(block: Block) -> set[str]:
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
    rng, rows = np.random.default_rng(0), []
    for block in blocks:
        for cell in product(*(range(_n_cells(part)) for part in block)):
            own = {part.factor: level for part, level in zip(block, cell, strict=True)}
            rows += [{name: int(rng.integers(n)) for name, n in sizes.items()} | own for _ in range(4)]

    def columns(row: dict[str, int], coded: bool) -> Array:
        found = []
        for block in blocks:
            values: Array = np.ones(1)
            for part in block:  # Later parts change more slowly.
                coding = part.coding if coded and part.coding is not None else np.eye(_n_cells(part))
                values = np.kron(coding[row[part.factor]], values)
            found.append(values)
        return np.concatenate(found)

    coded, cells = (np.array([columns(row, is_coded) for row in rows]) for is_coded in (True, False))
    return np.linalg.lstsq(coded, cells, rcond=None)[0]
