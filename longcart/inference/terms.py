"""Type III tests of a model's terms, as lmerTest gives them, and its intraclass correlation."""

from functools import reduce

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import warn
from longcart.fitted.tree import FittedTree
from longcart.formula.design import INTERCEPT, Block, Design, factors_of, parts_of, width
from longcart.inference import precision
from longcart.inference.estimable import estimable_hypothesis, numbers_in
from longcart.inference.wald import wald
from longcart.inference.welch import AS_GOOD_AS_INFINITE, FTest, f_tail


def type_three(record: FittedTree, node: int) -> pd.DataFrame:
    """Test each term of a node's model. The ``statistic`` is F, or χ² for a generalised model."""
    design = record.design
    precision.note_approximate_file(record, node)
    tests = {}
    for term in design.mean_blocks:
        if term:  # The intercept has no parts, and is not tested.
            name = ":".join(design.factors[part.factor].label for part in term)
            tests[name] = _test_term(record, node, term, name)
    return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="term"), list(FTest._fields))


def _test_term(record: FittedTree, node: int, term: Block, name: str) -> FTest:
    found = record.source.estimates(node)
    where = "The data" if node == 1 else f"Node {node}"
    x = hypothesis(record.design, term)
    untested = FTest(df=x.shape[1])
    if found.aliasing is not None and not found.estimable(x).all():
        x = estimable_hypothesis(record.design, term, found.aliasing)
        outcome = "tests only what can be estimated" if x.size else "is NaN"
        warn(f"{where} lacks some levels or cells that a test of {name} needs, so that test {outcome}.")
    if not x.size:
        return untested
    if np.isnan(found.error_of(x)).any():
        precision.warn_of_no_error(record, node, f"a part of {name}")
        return untested

    df = x.shape[1]
    statistic, denominator = wald(found, x, found.solution @ x, record.settings.vcov)
    if np.isnan(statistic):
        warn(f"{where} has too few subjects or sites for a test of all of {name}, so it is NaN.")
    p_value = f_tail(statistic, df, denominator)
    if denominator > AS_GOOD_AS_INFINITE:  # The covariance is taken as known, and the test is a χ² test.
        statistic *= df
    return FTest(statistic, df, denominator, p_value)


def lacks_a_margin(design: Design) -> bool:
    """Tell whether the model has an interaction without some term that it contains, as t + t:arm has."""
    terms = [factors_of(block) for block in design.mean_blocks]
    in_place_of_intercept = (
        any(part.levels for part in parts_of(design.mean_blocks)) and not design.has_intercept
    )
    lacks_one = any(term - {factor} not in terms for term in terms if len(term) > 1 for factor in term)
    return lacks_one or in_place_of_intercept


def hypothesis(design: Design, term: Block) -> Array:
    """Give a term's Type III hypothesis as (p, r) combinations of the coefficients.

    They set its levels against its first, averaged equally over other factors, with other numbers at 0.
    """
    x = np.vstack([_weights_on(block, term) for block in design.mean_blocks])
    return np.where(np.abs(x) > 1e-14, x, 0.0)


def _weights_on(block: Block, term: Block) -> Array:
    """Give the weights of a term's hypothesis on one block's coefficients: (block's width, term's width)."""
    if numbers_in(block) != numbers_in(term):
        return np.zeros((width(block), width(term)))

    # The weights are a product of small arrays. It has one axis for each part of the block, numbered from 0,
    # and then one for each part of the term. Each operand is listed with the axes that it runs along.
    operands: list[tuple[Array, list[int]]] = [(np.ones(()), [])]
    places = {part.factor: k for k, part in enumerate(block)}
    for axis, part in enumerate(term, start=len(block)):
        weights = _level_weights(part.coding, len(part.suffixes))
        if part.factor not in places:  # The block is the same at all its levels.
            operands.append((weights.sum(axis=0), [axis]))
            continue
        place = places[part.factor]
        coding = block[place].coding
        operands.append((weights if coding is None else coding.T @ weights, [place, axis]))
    in_term = {part.factor for part in term}
    for axis, part in enumerate(block):
        if part.factor not in in_term and part.coding is not None:  # Another factor is averaged over.
            operands.append((part.coding.mean(axis=0), [axis]))

    block_axes = range(len(block))
    term_axes = range(len(block), len(block) + len(term))
    axes = [*reversed(block_axes), *reversed(term_axes)]  # Later parts change more slowly.
    product = reduce(np.multiply, (_spread(array, at, axes) for array, at in operands))
    return product.reshape(width(block), width(term))


def _spread(array: Array, at: list[int], axes: list[int]) -> Array:
    """Reshape an array that runs along the axes `at`, so that it broadcasts over all the `axes`."""
    return array.reshape([array.shape[at.index(axis)] if axis in at else 1 for axis in axes])


def _level_weights(coding: Array | None, size: int) -> Array:
    """What each of a part's hypotheses does to its levels, or to its columns if it is numeric."""
    if coding is None or size >= len(coding):
        return np.eye(size)
    if size == len(coding) - 1:
        return np.vstack([-np.ones(size), np.eye(size)])
    return coding - coding.mean(axis=0)


def intraclass_correlation(record: FittedTree, node: int) -> float:
    """Give the intercepts' share of the variance, the site's included, or NaN if there is no such share."""
    found = record.source.estimates(node)
    names = record.design.random_terms
    if INTERCEPT not in names:
        return np.nan
    k = names.index(INTERCEPT)
    between = found.cov_re[k, k] + (found.site_variance or 0.0)
    noise = record.family.error_variance(found, record.covariance)
    return float(between / (between + noise))
