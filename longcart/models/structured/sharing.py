"""A model with a covariance term, whose leaves have some coefficients in common."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart.models.base import JointFit, Likelihood
from longcart.models.coordinates import user_solution
from longcart.models.layout import Layout
from longcart.models.structured.deviance import Deviance, FitProblem
from longcart.models.structured.model import StructuredFit, StructuredModel
from longcart.models.structured.reported import report
from longcart.models.structured.search import SearchEnd, descend


@dataclass(frozen=True)
class StructuredSharing:
    """`whole` has the columns [X, shared, y]."""

    whole: StructuredModel
    n_shared: int

    @property
    def n_own(self) -> int:
        return len(self.whole.scaling.dropped) - self.n_shared

    def given(self, shared: Array) -> StructuredModel:
        """Give the model of y less the shared part. Its variances stay in the units of the whole model."""
        p, scaling = self.n_own, self.whole.scaling
        response = scaling.basis[:, -1] - scaling.basis[:, p:-1] @ shared
        size = scaling.basis[-1, -1]
        columns = np.eye(len(scaling.basis), p + 1)
        columns[p:, p] = response[p:] / size
        basis = np.pad(scaling.basis[:p, :p], (0, 1))
        basis[:, p] = np.append(response[:p], size)
        return replace(
            self.whole,
            cohort=self.whole.cohort.combined(columns),
            scaling=replace(scaling, basis=basis, dropped=scaling.dropped[:p]),
        )

    def fit_jointly(self, near: list[StructuredFit]) -> JointFit | None:
        """Leaves that borrowed the shape of their covariance keep it."""
        subjects = [fit.subjects for fit in near]
        fitters = [self.whole.fitter(members) for members in subjects]
        layout, n_obs = Layout(len(near), self.n_own, self.n_shared), sum(fitter.n_obs for fitter in fitters)
        keep = layout.estimable([fitter.gram for fitter in fitters], n_obs)
        problem = FitProblem([fitter.stacks for fitter in fitters], layout, keep)
        peak = _search(problem, near)
        if peak.unbounded:
            return None
        scaling, best = self.whole.scaling, peak.best
        likelihood = Likelihood(
            loglik=scaling.loglik(best.value, n_obs, np.concatenate(subjects)),
            n_subjects=sum(map(len, subjects)),
            n_obs=n_obs,
            n_fixed=int(keep.sum()),
            n_variances=sum(fit.likelihood.n_variances for fit in near),
            converged=peak.converged,
        )
        solution = user_solution(layout.basis(scaling.basis), best.gls, keep, best.residual)[1]
        return JointFit(
            likelihood=likelihood,
            shared=np.where(keep, solution, np.nan)[layout.size - self.n_shared :],
            estimates=partial(report, self.whole.cohort, scaling, subjects, peak),
        )


def _search(problem: FitProblem, near: list[StructuredFit]) -> SearchEnd:
    """Start from the leaves' own fits, whose variances may still hold all that the shared terms explain."""
    parameters = [fit.parameters for fit in near]
    ratio = Deviance(problem, parameters).rss / problem.dof
    return descend(Deviance(problem, [own.rescaled(max(ratio, 1e-12)) for own in parameters]))
