"""The covariance of the coefficients, by the model, by Kenward and Roger's adjustment or by a sandwich.

All is in whitened coefficients, whose model-based covariance is the identity. The covariance's parameters
have twice the inverse Hessian of the deviance as their own covariance, which is written 2 Σ d dᵀ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._common.arrays import Array, blocks, group_sums
from longcart.models.estimates import narrowed
from longcart.models.freedom import Freedom, Sampling, UnitFreedom, UnitGroup
from longcart.models.gaussian.sandwich import Resolvent, Units, cr2
from longcart.models.structured.deviance import Deviance
from longcart.models.structured.patterns import Cohort
from longcart.models.structured.search import even_axes
from longcart.models.structured.whitened import Whitened


def by_model(best: Deviance, model_root: Array, directions: Array) -> list[Sampling]:
    """Give each leaf's Satterthwaite distribution. `model_root` (P, K) is in the user's coefficients."""
    return [
        Freedom(
            root=model_root[places[:-1]] @ subspace,
            mean=np.eye(subspace.shape[1]),
            usual=None,
            spread=np.tensordot(directions, best.loss_within(subspace), axes=1),
        )
        for places, subspace in zip(best.problem.layout.places, best.subspaces, strict=True)
    ]


def observed_directions(best: Deviance) -> Array:
    """Give the directions d from the Hessian itself, as SAS and mmrm do. Flat ones are left out."""
    axes = even_axes(best.derivatives)
    curvature, vectors = np.linalg.eigh(axes.T @ best.derivatives.hessian @ axes)
    curved = curvature > 1e-8
    return (axes @ vectors[:, curved] / np.sqrt(curvature[curved])).T


def expected_directions(best: Deviance) -> Array:
    """Give the directions d from the expected Hessian of the REML deviance, as pbkrtest does."""
    information = best.loss_products()
    edges = [0, *best.edges, len(information)]
    for k, leaf in enumerate(best.leaves):
        own = slice(edges[k], edges[k + 1])
        for part, weighted in zip(leaf, best.weighted[k], strict=True):
            precision = part.precision * part.stack.counts[:, None, None]
            information[own, own] += part.traces(precision - 2 * part.outer(weighted[..., :-1]))
    size = np.sqrt(np.diag(information).clip(1e-300))
    curvature, vectors = np.linalg.eigh(information / size / size[:, None])
    curved = curvature > 1e-10
    return (vectors[:, curved] / np.sqrt(curvature[curved])).T / size


def kenward_roger(best: Deviance, directions: Array) -> Array:
    """Give a root of the adjusted covariance I + 4 Σ_d (Q_d − M_d²), where Q_d = Σ Fᵀ V_d P V_d F.

    This is the linear form, which leaves out the second derivatives of V and so is the same in any
    coordinates.
    """
    total = np.zeros((best.whiten.shape[1],) * 2)
    by_leaf = np.split(directions, best.edges, axis=1)
    for k, (leaf, subspace) in enumerate(zip(best.leaves, best.subspaces, strict=True)):
        own = narrowed(by_leaf[k].T).T
        for part, weighted in zip(leaf, best.weighted[k], strict=True):
            total += subspace @ part.squared_forms(weighted[..., :-1], own) @ subspace.T
    for d in range(len(directions)):
        loss = np.zeros_like(total)
        for own, losses, subspace in zip(by_leaf, best.information_loss, best.subspaces, strict=True):
            loss += subspace @ np.tensordot(own[d], losses, axes=1) @ subspace.T
        total -= loss @ loss
    return np.linalg.cholesky(np.eye(len(total)) + 4 * total)


@dataclass(frozen=True)
class _Spectrum:
    """A stack's columns along the eigenvectors of each subject's V."""

    values: Array  # (n, m)
    columns: Array  # (n, m, k + 1)
    places: Array

    @classmethod
    def of(cls, part: Whitened, columns: Array) -> "_Spectrum":
        stack, m = part.stack, part.covariance.shape[1]
        diagonal = np.einsum("gjj->gj", part.covariance)
        # An empty slot gets a variance within the range of the others, so that it does not widen that.
        filler = np.where(stack.patterns.present, diagonal, 0.0).max(axis=1)[:, None, None] * np.eye(m)
        values, vectors = np.linalg.eigh(np.where(stack.patterns.pairs, part.covariance, filler))
        turned = stack.by_subject(vectors).swapaxes(1, 2) @ (stack.w @ columns)
        return cls(values[stack.pattern], turned, stack.places)

    def phi(self, rows: slice | Array, shifts: Array) -> Array:
        """Wᵀ(V − it)⁻¹W for these subjects at each t: (n, S, k + 1, k + 1)."""
        columns = self.columns[rows, None]
        weights = (1 / (self.values[rows, None] - 1j * shifts[:, None]))[..., None]
        transposed = columns.swapaxes(2, 3)
        return transposed @ (weights.real * columns) + 1j * (transposed @ (weights.imag * columns))


def by_sandwich(
    best: Deviance, model_root: Array, cohort: Cohort, subjects: list[Array], sites: Array | None
) -> tuple[Array, list[Sampling]]:
    """Give a root of the CR2 covariance, and each leaf's distribution of it."""
    spectra = [
        [_Spectrum.of(Whitened(stack, own), best.columns(k)) for stack in cohort.stacks(subjects[k])]
        for k, own in enumerate(best.parameters)
    ]
    groups: list[UnitGroup]
    if sites is None:
        found = [
            cr2(_subjects(leaf), subspace) for leaf, subspace in zip(spectra, best.subspaces, strict=True)
        ]
        scores, groups = narrowed(np.hstack([own for own, _ in found])), [group for _, group in found]
    else:
        units = _sites(
            spectra, best.subspaces, [sites[members] for members in subjects], int(sites.max()) + 1
        )
        scores, group = cr2(units, np.eye(best.whiten.shape[1]))
        groups = [group]
    return scores, [
        UnitFreedom.among(groups, model_root[places[:-1]], subspace)
        for places, subspace in zip(best.problem.layout.places, best.subspaces, strict=True)
    ]


def _bounds(spectra: list[_Spectrum]) -> tuple[float, float]:
    return min(float(own.values.min()) for own in spectra), max(float(own.values.max()) for own in spectra)


def _subjects(spectra: list[_Spectrum]) -> Iterator[Units]:
    def resolvent(spectrum: _Spectrum, rows: slice, shifts: Array) -> list[Resolvent]:
        return [Resolvent(spectrum.phi(rows, shifts))]

    bounds = _bounds(spectra)
    for spectrum in spectra:
        n, m, width = spectrum.columns.shape
        for rows in blocks(n, 4 * width * max(m, width)):
            yield Units(partial(resolvent, spectrum, rows), bounds)


def _sites(
    spectra: list[list[_Spectrum]], subspaces: list[Array], sites: list[Array], n_sites: int
) -> Iterator[Units]:
    """A site's Φ is the sum of its subjects', who may lie in any leaf."""
    size = len(subspaces[0]) + 1

    def resolvent(some: slice, shifts: Array) -> list[Resolvent]:
        total = np.zeros((some.stop - some.start, len(shifts), size, size), dtype=complex)
        for leaf, subspace, site in zip(spectra, subspaces, sites, strict=True):
            own = np.zeros((len(total), len(shifts), *(subspace.shape[1] + 1,) * 2), dtype=complex)
            for spectrum in leaf:
                of_row = site[spectrum.places] - some.start
                members = np.flatnonzero((of_row >= 0) & (of_row < len(total)))
                for part in blocks(len(members), own[0].size):
                    phi = np.moveaxis(spectrum.phi(members[part], shifts), 0, -1)
                    own += np.moveaxis(group_sums(phi, of_row[members[part]], len(total)), -1, 0)
            embedding = np.pad(subspace, (0, 1))
            embedding[-1, -1] = 1.0
            total += own if len(subspaces) == 1 else embedding @ own @ embedding.T
        return [Resolvent(total)]

    bounds = _bounds([spectrum for leaf in spectra for spectrum in leaf])
    for some in blocks(n_sites, size**2):
        yield Units(partial(resolvent, some), bounds)
