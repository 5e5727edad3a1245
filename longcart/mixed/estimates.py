"""A fit's estimates in the user's units: coefficients, variances and Satterthwaite's t tests."""

from dataclasses import dataclass

import numpy as np
import scipy

from longcart._arrays import Array
from longcart.mixed.linalg import residual_weights
from longcart.mixed.model import Fit, MixedModel, restrict
from longcart.mixed.newton import optimise, random_gram
from longcart.mixed.profile import Objective, Profile, chart

# As in lme4, a fit is singular when some random effect's SD is below this share of the residual SD.
SINGULAR = 1e-4


@dataclass(frozen=True)
class Estimates:
    """One node's model. What the node cannot estimate is NaN."""

    beta: Array  # (p,)
    cov_root: Array  # (p, p) with Cov(β) = cov_root cov_rootᵀ; zero rows for aliased terms
    df: Array  # (p,)
    cov_re: Array  # (q, q)
    scale: float
    loglik: float  # restricted, if the estimates are REML
    converged: bool
    singular: bool

    @property
    def std_error(self) -> Array:
        return np.where(np.isnan(self.beta), np.nan, np.linalg.norm(self.cov_root, axis=1))

    @property
    def p_value(self) -> Array:
        return 2.0 * scipy.special.stdtr(self.df, -np.abs(self.beta / self.std_error))

    def interval(self, level: float) -> tuple[Array, Array]:
        half = scipy.special.stdtrit(self.df, 0.5 + level / 2) * self.std_error
        return self.beta - half, self.beta + half

    def mean(self, x: Array) -> Array:
        """Xβ for (p, n) columns. An aliased term adds nothing."""
        return np.nan_to_num(self.beta) @ x

    def margin(self, x: Array, level: float) -> Array:
        """Half the width of a pointwise interval for Xβ, on the coefficients' smallest df."""
        df = np.fmin.reduce(self.df, initial=np.inf)
        return scipy.special.stdtrit(df, 0.5 + level / 2) * np.linalg.norm(self.cov_root.T @ x, axis=0)


def estimate(model: MixedModel, fit: Fit, reml: bool) -> tuple[Estimates, Array]:
    """The estimates, and the subjects' predicted random effects (q, N)."""
    objective = Objective(model.products.take(fit.subjects), fit.keep, fit.groups, reml)
    profile, converged = Profile(objective, fit.factor), fit.likelihood.converged
    if reml and fit.likelihood.n_obs > fit.likelihood.n_subjects:
        profile, converged = optimise(objective, fit.factor)
    p, q, unit = len(fit.keep), len(fit.factor), model.basis[-1, -1]
    scale = unit**2 * profile.rss / objective.dof

    kept = np.flatnonzero(fit.keep)
    columns = restrict(model.basis[:-1, :-1], profile.gls[:-1, :-1], fit.keep)[:, kept]
    contrasts = np.zeros((p, p))  # Row j gives the user's coefficient j from the orthonormal ones.
    contrasts[kept[:, None], kept] = np.linalg.inv(columns)
    cov_root = np.zeros((p, p))
    root = np.linalg.cholesky(profile.gls[kept[:, None], kept])
    cov_root[kept[:, None], kept] = np.sqrt(scale) * np.linalg.inv(root.T @ columns)
    df = np.full(p, np.nan)
    df[kept] = _satterthwaite(profile, contrasts[kept])

    varied = np.isin(np.arange(q), np.concatenate([[], *fit.groups]))
    to_user = np.full((q, q), np.nan)
    random_columns = restrict(model.random_basis, random_gram(objective.products), varied)[:, varied]
    to_user[varied] = np.linalg.solve(random_columns, np.eye(q)[varied])
    factor = to_user @ profile.factor
    r, c, _ = objective.products.whiten(profile.factor)
    pull = np.einsum("kin,kn->in", r, np.matmul(residual_weights(profile.swept), c))
    smallest = np.linalg.svd(profile.factor[varied], compute_uv=False).min(initial=np.inf)

    loglik = model.loglik(profile.deviance, objective.dof) - reml * np.linalg.slogdet(columns)[1]
    beta = np.where(fit.keep, model.coefficients(profile.gls, fit.keep), np.nan)
    cov_re = scale * factor @ factor.T
    singular = bool(smallest < SINGULAR)
    estimates = Estimates(beta, cov_root, df, cov_re, float(scale), float(loglik), converged, singular)
    return estimates, unit * factor @ profile.factor.T @ pull


def _satterthwaite(profile: Profile, contrasts: Array) -> Array:
    """2 / Var(log v) for each contrast's variance v = σ²·lᵀ(XᵀV⁻¹X)⁻¹l, by the delta method.

    Given D, log σ̂² has variance 2/dof. D has twice the inverse Hessian of the profiled deviance,
    less the directions in which that is flat, and moves v both directly and through σ̂².
    """
    local = chart(profile)
    reply = -contrasts @ profile.swept[:-1, :-1]
    direct = np.einsum("abij,li,lj->lab", profile.information_loss, reply, reply)
    direct /= (reply * contrasts).sum(axis=1)[:, None, None]
    slope = (direct + profile.derivatives[2]).reshape(
        len(contrasts), profile.factor.size
    ) @ local.directions.T
    curvature, vectors = np.linalg.eigh(local.hessian)
    curved = curvature > 1e-8
    spread = ((slope @ vectors[:, curved]) ** 2 / curvature[curved]).sum(axis=1)
    return 1.0 / (1.0 / profile.objective.dof + spread)
