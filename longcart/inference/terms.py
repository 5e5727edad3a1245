"""Type III tests of a model's terms, as lmerTest gives them, and its intraclass correlation."""

from functools import reduce

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import warn
from longcart.fitted.tree import FittedTree
from longcart.formula.design import INTERCEPT, Block, Design, width
from longcart.inference import precision
from longcart.inference.effects import f_tail
from longcart.inference.estimable import estimable_hypothesis
from longcart.models.estimates import Estimates


def type_three(record: FittedTree, node: int) -> pd.DataFrame:
    """Give, by term: the ``statistic`` (F, or χ² for a generalised model), its degrees of freedom and
    ``p_value``."""
    design, found, rows = record.design, record.source.estimates(node), {}
    precision.note_approximate_file(record, node)
    where = "The data" if node == 1 else f"Node {node}"
    for term in filter(None, (*design.fixed, *design.shared)):
        name = ":".join(design.factors[part.factor].label for part in term)
        x = hypothesis(design, term)
        df = x.shape[1]
        if found.aliasing is not None and not found.estimable(x).all():
            x = estimable_hypothesis(design, term, found.aliasing)
            outcome = "tests only what can be estimated" if x.size else "is NaN"
            warn(f"{where} lacks some levels or cells that a test of {name} needs, so that test {outcome}.")
        statistic, denominator = np.nan, np.nan
        if x.size and np.isnan(found.error_of(x)).any():
            precision.warn_of_no_error(record, node, f"a part of {name}")
        elif x.size:
            df = x.shape[1]
            statistic, denominator = _wald(found, x, record.settings.vcov == "robust")
            if np.isnan(statistic):
                warn(
                    f"{where} has too few subjects or sites for a robust test of all of {name}, so it is NaN."
                )
        p_value = f_tail(statistic, df, denominator)
        if denominator > 1e9:  # The covariance is taken as known, and the test is a χ² test.
            statistic *= df
        rows[name] = (statistic, df, denominator, p_value)
    columns = ["statistic", "df", "df_denominator", "p_value"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)


def lacks_a_margin(design: Design) -> bool:
    """Tell whether the model has an interaction without some term that it contains, as t + t:arm has."""
    terms = [frozenset(part.factor for part in block) for block in (*design.fixed, *design.shared)]
    return any(term - {factor} not in terms for term in terms if len(term) > 1 for factor in term)


def hypothesis(design: Design, term: Block) -> Array:
    """(p, r): a term's levels against its first, averaged equally over other factors, with other
    numbers at 0."""
    own = {part.factor: part for part in term}
    numbers = {part.factor for part in term if part.coding is None}
    pieces = []
    for block in (*design.fixed, *design.shared):
        if {part.factor for part in block if part.coding is None} != numbers:
            pieces.append(np.zeros((width(block), width(term))))
            continue
        # One axis for each part of the block and of the term. Later parts change more slowly.
        operands: list[tuple[Array, list[int]]] = [(np.ones(()), [])]
        places = {part.factor: k for k, part in enumerate(block)}
        for k, part in enumerate(term, start=len(block)):
            weights = _level_weights(part.coding, len(part.suffixes))
            if part.factor not in places:
                operands.append((weights.sum(axis=0), [k]))
            else:
                coding = block[places[part.factor]].coding
                operands.append((weights if coding is None else coding.T @ weights, [places[part.factor], k]))
        operands += [
            (p.coding.mean(axis=0), [k])
            for k, p in enumerate(block)
            if p.factor not in own and p.coding is not None
        ]
        axes = [*reversed(range(len(block))), *reversed(range(len(block), len(block) + len(term)))]
        product = reduce(np.multiply, (_spread(array, at, axes) for array, at in operands))
        pieces.append(product.reshape(width(block), width(term)))
    x = np.vstack(pieces)
    return np.where(np.abs(x) > 1e-14, x, 0.0)


def _spread(array: Array, at: list[int], axes: list[int]) -> Array:
    """With its own axes in their places among all."""
    return array.reshape([array.shape[at.index(axis)] if axis in at else 1 for axis in axes])


def _level_weights(coding: Array | None, size: int) -> Array:
    """What each of a part's hypotheses does to its levels, or to its columns if it is numeric."""
    if coding is None or size >= len(coding):
        return np.eye(size)
    if size == len(coding) - 1:
        return np.vstack([-np.ones(size), np.eye(size)])
    return coding - coding.mean(axis=0)


def _wald(found: Estimates, x: Array, robust: bool) -> tuple[float, float]:
    """F and its denominator's degrees of freedom."""
    r = x.shape[1]
    vectors, roots, _ = np.linalg.svd(x.T @ found.cov_root, full_matrices=False)
    if len(roots) < r or roots[-1] <= 1e-13 * roots[0]:
        return np.nan, np.nan
    statistic = float(((vectors.T @ x.T @ found.solution / roots) ** 2).mean())
    df = found.df_of(x @ vectors)
    if df.min() > 1e9 or r == 1:
        return statistic, float(df.min())
    if robust and found.freedom is not None:  # Hotelling's T², as in clubSandwich's HTZ test.
        wishart = found.freedom.wishart(x) if found.freedom.is_known else float(df.min())
        if not wishart > r - 1:
            return np.nan, np.nan
        return statistic * (wishart - r + 1) / wishart, wishart - r + 1
    if df.min() <= 2:  # Fai and Cornelius match the mean of F, which then has none.
        return statistic, 2.0
    expected = (1 / (1 - 2 / df)).sum()
    return statistic, float(2 * expected / (expected - r))


def intraclass_correlation(record: FittedTree, node: int) -> float:
    found, names = record.source.estimates(node), record.design.random_terms
    noise = record.family.error_variance(found, record.covariance)
    if INTERCEPT not in names:
        return np.nan
    between = found.cov_re[(k := names.index(INTERCEPT)), k] + (found.site_variance or 0.0)
    return float(between / (between + noise))
