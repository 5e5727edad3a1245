"""Two nested models side by side, with their likelihood ratio test."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.instability.pvalues import log_chi2_tail
from longcart.models.base import Likelihood
from longcart.report import numbers
from longcart.report.document import Column, Document, Grid, Text


@dataclass(frozen=True)
class Entry:
    """One of the models."""

    record: FittedTree
    n_leaves: int
    likelihood: Likelihood


@dataclass(frozen=True)
class Comparison:
    """The smaller model, then the larger. `permuted` is the p-value from `nsim` permutations."""

    models: tuple[Entry, ...]
    fixed_only: bool = False
    permuted: float | None = None
    nsim: int = 0
    seed: int = 0

    @classmethod
    def with_root(cls, record: FittedTree) -> "Comparison":
        return cls(
            (
                Entry(record, 1, record.source.likelihood(1)),
                Entry(record, len(record.leaves), record.likelihood),
            )
        )

    @property
    def statistic(self) -> float:
        return max(0.0, 2.0 * (self.models[1].likelihood.loglik - self.models[0].likelihood.loglik))

    @property
    def df(self) -> int:
        small, large = (
            m.likelihood.n_fixed if self.fixed_only else m.likelihood.n_params for m in self.models
        )
        return large - small

    @property
    def pvalue(self) -> float:
        return float(np.exp(log_chi2_tail(np.array([self.statistic]), self.df)[0]))

    @property
    def names(self) -> list[str]:
        small, large = self.models
        if small.record is large.record and small.n_leaves == 1:
            return ["root", "tree"]
        kinds = ["tree" if model.n_leaves > 1 else "model" for model in self.models]
        return kinds if kinds[0] != kinds[1] else [f"{kinds[0]} 1", f"{kinds[0]} 2"]

    def frame(self) -> pd.DataFrame:
        fits = [model.likelihood for model in self.models]
        columns = {
            "n_leaves": [model.n_leaves for model in self.models],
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


def caveat(record: FittedTree, what: str, remedy: str) -> list[str]:
    """The line that says whether some p-values allow for the choice of the tree."""
    if not record.root.children:
        return []
    if record.settings.selected:
        return [f"{what} that the data chose the tree; {remedy}."]
    if record.settings.refitted:
        return [
            "The tree was fixed before these estimates. They are free of selection if it was grown on "
            "other subjects."
        ]
    return ["The estimates and their tests come from subjects who played no part in choosing the tree."]


def anova(test: Comparison) -> tuple[Document, pd.DataFrame]:
    """The layout of R's anova()."""
    frame, record = test.frame(), test.models[1].record
    columns = [
        Column("", test.names, numeric=False),
        Column("npar", [str(n) for n in frame["n_params"]]),
        *(
            Column(head, numbers.column(frame[head.lower()], 1, 1))
            for head in ("AIC", "BIC", "logLik", "deviance")
        ),
        Column("Chisq", ["", numbers.fixed(test.statistic, 2)]),
        Column("Df", ["", str(test.df)]),
        Column("Pr(>Chisq)", ["", numbers.exact_pvalue(test.pvalue)]),
    ]
    blocks: list[Grid | Text] = [
        Text(
            f"{name}: {model.record.design.formula}"
            + f", in {model.n_leaves} subgroups" * (model.n_leaves > 1),
            "code",
        )
        for name, model in zip(test.names, test.models, strict=True)
    ]
    blocks.append(Grid(columns))
    notes = ["Df counts coefficients only."] * test.fixed_only
    if test.permuted is not None:
        how = "regrowing the tree each time" if record.settings.selected else "with the tree held fixed"
        blocks.append(
            Text(
                f"Permutation p-value: {test.permuted:.4g} ({count(test.nsim, 'permutation')}, {how}; seed "
                f"{test.seed})"
            )
        )
    if test.models[1].n_leaves > 1:
        remedy = (
            "anova(nsim=999) allows for it"
            if test.permuted is None
            else "the permutation p-value allows for it"
        )
        notes += caveat(record, "Pr(>Chisq) ignores", remedy)
    if test.models[0].record.design.random_groups != record.design.random_groups:
        notes.append(
            "A variance of zero lies on the boundary, which makes this test of random effects conservative."
        )
    return Document("Likelihood ratio test (ML)", blocks, notes), frame
