"""Two nested models and the test between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.inference.nesting import Candidate
from longcart.instability.pvalues import log_chi2_tail
from longcart.tree.node import Gain


@dataclass(frozen=True)
class Comparison:
    """The smaller model, then the larger. `permuted` is the p-value from `nsim` permutations."""

    small: Candidate
    large: Candidate
    fixed_only: bool = False
    permuted: float | None = None
    nsim: int = 0
    seed: int = 0

    @classmethod
    def with_root(cls, record: FittedTree) -> "Comparison":
        return cls(Candidate(record, record.root.as_leaf()), Candidate(record, record.root))

    @property
    def models(self) -> tuple[Candidate, Candidate]:
        return self.small, self.large

    @property
    def of_focus(self) -> bool:
        """Whether the two have the same model in their nodes, and the larger adds splits that a focus
        chose."""
        small, large = self.small.record, self.large.record
        return (
            bool(large.selection.focus)
            and _model_of(small) == _model_of(large)
            and self.small.splits() <= self.large.splits()
        )

    @property
    def has_chi_square(self) -> bool:
        """A sum of several responses' likelihoods, or one that ignores sites, has no χ² distribution."""
        record = self.large.record
        return self.of_focus or not (record.parts or (record.site and not record.design.grouping.site))

    @property
    def gain(self) -> Gain:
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
    def pvalue(self) -> float:
        return (
            float(np.exp(log_chi2_tail(np.array([self.statistic]), self.df)[0]))
            if self.has_chi_square
            else np.nan
        )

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
    return record.design.formula, record.design.shared_terms, record.family
