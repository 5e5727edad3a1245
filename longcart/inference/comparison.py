"""Two nested models and the test between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.formula.design import factors_of
from longcart.inference.nesting import Candidate
from longcart.instability.pvalues import log_chi2_tail
from longcart.tree.node import Gain


@dataclass(frozen=True)
class Comparison:
    """A test of a smaller model against a larger. `permuted` is the p-value from `nsim` permutations."""

    small: Candidate
    large: Candidate
    fixed_only: bool = False
    permuted: float | None = None
    nsim: int = 0
    seed: int = 0

    @classmethod
    def with_root(cls, record: FittedTree) -> "Comparison":
        """Compare a tree with one model for all its subjects."""
        return cls(Candidate(record, record.root.as_leaf()), Candidate(record, record.root))

    @property
    def models(self) -> tuple[Candidate, Candidate]:
        return self.small, self.large

    @property
    def of_focus(self) -> bool:
        """Whether the larger differs from the smaller only by further splits, which a focus chose."""
        small, large = self.small.record, self.large.record
        return (
            bool(large.selection.focus)
            and _model_of(small) == _model_of(large)
            and self.small.splits() <= self.large.splits()
        )

    @property
    def has_chi_square(self) -> bool:
        """Whether the statistic has a χ² distribution.

        A sum of several responses' likelihoods has none, and nor has a likelihood that ignores sites.
        """
        if self.of_focus:
            return True
        record = self.large.record
        ignores_sites = (record.site or self.small.record.site) and not record.design.grouping.site
        return not record.parts and not ignores_sites

    @property
    def gain(self) -> Gain:
        """The fall in deviance, or the sum of the further splits' Wald statistics."""
        if self.of_focus:
            kept = {node.id for node in self.small.top.walk() if node.children}
            added = [
                self.large.record.evidence(node)
                for node in self.large.top.walk()
                if node.children and node.id not in kept
            ]
            return Gain(float(sum(gain.statistic for gain in added)), sum(gain.df for gain in added))
        small, large = self.small.likelihood, self.large.likelihood
        df = large.n_fixed - small.n_fixed if self.fixed_only else large.n_params - small.n_params
        return Gain(max(0.0, 2.0 * (large.loglik - small.loglik)), df)

    @property
    def statistic(self) -> float:
        return self.gain.statistic

    @property
    def df(self) -> int:
        return self.gain.df

    @property
    def lacks_df(self) -> bool:
        """Whether the models fit differently, but by no parameter that is counted."""
        return self.df <= 0 and self.statistic > 1e-3

    @property
    def pvalue(self) -> float:
        if not self.has_chi_square or self.lacks_df:
            return np.nan
        (log_p,) = log_chi2_tail(np.array([self.statistic]), self.df)
        return float(np.exp(log_p))

    @property
    def names(self) -> list[str]:
        if self.small.record is self.large.record and len(self.small.leaves) == 1:
            return ["root", "tree"]
        kinds = ["tree" if len(model.leaves) > 1 else "model" for model in self.models]
        return kinds if kinds[0] != kinds[1] else [f"{kinds[0]} 1", f"{kinds[0]} 2"]

    def frame(self) -> pd.DataFrame:
        fits = [model.likelihood for model in self.models]
        columns = {
            "n_leaves": [len(model.leaves) for model in self.models],
            "n_params": [fit.n_params for fit in fits],
            "aic": [fit.aic for fit in fits],
            "bic": [fit.bic for fit in fits],
            "loglik": [fit.loglik for fit in fits],
            "deviance": [-2 * fit.loglik for fit in fits],
            "statistic": [np.nan, self.statistic],
            "df": [np.nan, self.df],
            "pvalue": [np.nan, self.pvalue],
        }
        if self.permuted is not None:
            columns["pvalue_permutation"] = [np.nan, self.permuted]
        return pd.DataFrame(columns, pd.Index(self.names, name="model"))


def _model_of(record: FittedTree) -> tuple[object, ...]:
    """What two models must have in common to be the same, in whatever order their terms were written."""
    design = record.design
    terms = [frozenset(map(factors_of, blocks)) for blocks in (design.fixed, design.shared)]
    variances = design.random_groups, design.covariance, design.grouping
    return design.response, *terms, frozenset(design.offsets), *variances, record.family
