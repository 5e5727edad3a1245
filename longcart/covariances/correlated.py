"""Errors that are correlated within a subject: over scheduled visits, or fading with time."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.errors import LongCARTError, examples, warn
from longcart.covariances.base import Component, Covariance, FittedVariances, Namer, Occasions
from longcart.formula.covariance import CovarianceTerm
from longcart.models.estimates import NO_CORRELATION, ErrorCovariance, Estimates


@dataclass(frozen=True)
class Correlated(Covariance):
    """R[j, k] = between(j, k) / √(weight[j] · weight[k])."""

    term: CovarianceTerm
    column: str

    @abstractmethod
    def between(self, found: FittedVariances, first: Array, second: Array) -> Array:
        """Give the covariances at unit weight between positions, which broadcast."""

    def variances(self, found: FittedVariances, rows: Occasions) -> Array:
        if not self.term.form.has_own_variances:
            return found.scale / rows.weights
        return self._known(self.between(found, _positions(rows), _positions(rows))) / rows.weights

    def whiten(self, found: FittedVariances, rows: Occasions, columns: Array) -> Array:
        out = np.empty(columns.shape)
        for own in _by_subject(rows, len(columns)):
            root = self._root(found, _positions(rows)[own])
            out[:, own] = np.moveaxis(_solve(root, _weighted(columns, rows, own)), 2, 0)
        return self._known(out)

    def carry(
        self, found: Estimates, past: Occasions, future: Occasions, columns: Array
    ) -> tuple[Array, Array]:
        carried = np.zeros((len(columns), len(future.subject)))
        variances = self.between(found, _positions(future), _positions(future))
        for own in _by_subject(past, len(columns)):
            inverse_root = _solve(self._root(found, _positions(past)[own]), np.eye(own.shape[1]))
            white = inverse_root @ _weighted(columns, past, own)
            subjects = past.subject[own[:, 0]]
            rows = np.flatnonzero(np.isin(future.subject, subjects))
            for part in blocks(len(rows), white[0].size + inverse_root[0].size):
                some = rows[part]
                which = np.searchsorted(subjects, future.subject[some])
                with_past = self.between(found, _positions(future)[some, None], _positions(past)[own[which]])
                pull = np.einsum("njk,nk->nj", inverse_root[which], with_past)
                carried[:, some] = np.einsum("nj,njc->cn", pull, white[which])
                variances[some] -= (pull**2).sum(axis=1)
        return self._known(carried) / np.sqrt(future.weights), variances.clip(0) / future.weights

    def matrix(self, found: Estimates, positions: Array) -> Array:
        return self.between(found, positions[:, None], positions)

    def common_variance(self, found: Estimates) -> float:
        return np.nan if self.term.form.has_own_variances else found.scale

    def _root(self, found: FittedVariances, positions: Array) -> Array:
        """The lower Cholesky factors at (n, m) positions. One with an unknown entry is all NaN."""
        matrices = self.between(found, positions[:, :, None], positions[:, None, :])
        is_known = np.isfinite(matrices).all(axis=(1, 2))
        root = np.full(matrices.shape, np.nan)
        try:
            root[is_known] = np.linalg.cholesky(matrices[is_known])
        except np.linalg.LinAlgError:
            raise LongCARTError(
                f"The model's covariance is singular at some subject's values of {self.column!r}. Leave out "
                "any that are all but equal, or use a simpler covariance if the fit did not converge."
            ) from None
        return root

    def _known(self, values: Array) -> Array:
        """Pass values on, with a warning if the structure can leave some unknown, and has."""
        return values


@dataclass(frozen=True)
class OverVisits(Correlated):
    """Any of the structures over scheduled visits. Each node keeps its whole fitted matrix."""

    def between(self, found: FittedVariances, first: Array, second: Array) -> Array:
        if min(first.min(initial=0), second.min(initial=0)) < 0:
            raise LongCARTError(
                f"Some rows have a value of {self.column!r} that is not one of the model's visits "
                f"({examples(self.term.visits, 12)}), so the covariance of their errors is unknown. Use "
                "those visits, or fit the model with sp_exp(), which takes any times."
            )
        return self._whole(found)[first, second]

    @staticmethod
    def _whole(found: FittedVariances) -> Array:
        matrix = errors_of(found).matrix
        assert matrix is not None
        return matrix

    def components(self, found: Estimates) -> list[Component]:
        matrix, visits = self._whole(found), self.term.visits
        if self.term.form.has_own_variances:
            listed = [
                Component("Residual variance", float(variance), at=(self.column, visit))
                for visit, variance in zip(visits, np.diag(matrix), strict=True)
            ]
        else:
            listed = [Component("Residual variance", found.scale)]
        name = self.term.form.correlation_words
        if name:
            listed.append(Component(name, self._neighbours(matrix), is_variance=False))
        return listed

    def describe(self, name: Namer) -> str:
        form = self.term.form
        article = "an" if form.words[0] in "aeiou" else "a"
        variances = "a variance for each visit" if form.has_own_variances else "one variance for all"
        text = (
            f"The errors within a subject had {article} {form.words} covariance over the "
            f"{len(self.term.visits)} visits defined by {name(self.column)}, with {variances}"
        )
        if form.uses_order:
            text += " and correlations that depended on the number of visits apart"
        return f"{text}."

    @staticmethod
    def _neighbours(matrix: Array) -> float:
        """The correlation of successive visits, in a structure where that is the same for all."""
        sd = np.sqrt(np.diag(matrix))
        correlations = np.diag(matrix, 1) / sd[1:] / sd[:-1]
        known = correlations[~np.isnan(correlations)]
        return float(known[0]) if len(known) else np.nan

    def _known(self, values: Array) -> Array:
        if np.isnan(values).any():
            warn(
                "Some results are NaN, as they need a mean, a variance or a covariance that the subgroup's "
                f"subjects do not settle. See residual_cov(), where such values of {self.column!r} are NaN. "
                "If it is a covariance that is lacking, a structure such as ar1() settles it."
            )
        return values


@dataclass(frozen=True)
class OverTime(Correlated):
    """The correlation exp(−decay · |s − t|) at any two times."""

    def between(self, found: FittedVariances, first: Array, second: Array) -> Array:
        return found.scale * np.exp(-self.decay(found) * np.abs(first - second))

    @staticmethod
    def decay(found: FittedVariances) -> float:
        decay = errors_of(found).decay
        assert decay is not None
        return decay

    def components(self, found: Estimates) -> list[Component]:
        decay = self.decay(found)
        halving = 0.0 if decay == NO_CORRELATION else float(np.log(2) / decay)
        return [
            Component("Residual variance", found.scale),
            Component("Correlation at a distance of 1", float(np.exp(-decay)), is_variance=False),
            Component("Distance at which it halves", halving, is_variance=False),
        ]

    def describe(self, name: Namer) -> str:
        return (
            "The errors within a subject had a correlation that fell exponentially with the distance in "
            f"{name(self.column)} (continuous-time first-order autoregression)."
        )


def errors_of(found: FittedVariances) -> ErrorCovariance:
    assert found.errors is not None
    return found.errors


def _positions(rows: Occasions) -> Array:
    assert rows.positions is not None
    return rows.positions


def _by_subject(rows: Occasions, width: int) -> Iterator[Array]:
    """(n, m) blocks of row numbers: a line for each subject with m rows, in the order of their positions."""
    order, sizes = np.lexsort((_positions(rows), rows.subject)), np.bincount(rows.subject)
    starts = np.cumsum(sizes) - sizes
    for m in np.unique(sizes[sizes > 0]):
        first = starts[sizes == m]
        for part in blocks(len(first), m * max(m, width)):
            yield order[first[part, None] + np.arange(m)]


def _weighted(columns: Array, rows: Occasions, own: Array) -> Array:
    """(n, m, k) the columns on these rows, scaled to unit weight."""
    return np.moveaxis(columns[:, own] * np.sqrt(rows.weights[own]), 0, 2)


def _solve(root: Array, right: Array) -> Array:
    """root⁻¹ · right for (n, m, m) lower triangular roots, by forward substitution, which lets NaN pass."""
    out = np.array(np.broadcast_to(right, (*root.shape[:2], right.shape[-1])))
    for j in range(root.shape[1]):
        out[:, j] -= np.einsum("nk,nkc->nc", root[:, j, :j], out[:, :j])
        out[:, j] /= root[:, j, j, None]
    return out
