"""The ways in which a batch saves work change none of its answers."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from longcart._common import arrays
from longcart.families.canonical import Logistic, LogLinear, Overdispersed
from longcart.models.generalized.batch import Batch
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.visits import Outcomes, SortedRows

N = 60


def cohort(density, count=1):
    """One to three scheduled visits, so that many subjects have the same rows."""
    rng = np.random.default_rng(0)
    n_obs = rng.integers(1, 4, N)
    t = np.concatenate([np.arange(n) for n in n_obs]) - 1.0
    ones = np.ones(len(t))
    outcomes = Outcomes(count * rng.integers(0, 2, len(t)), trials=ones, offset=0 * ones)
    return SortedRows.of(density, np.array([ones, t, ones, t]), 2, np.repeat(np.arange(N), n_obs), outcomes)


def parameters(visits):
    vector = [0.2, -0.3, 0.9, 0.2, 0.4]
    if visits.dispersion is not None:
        vector.append(0.5)
    return Parameters(np.array(vector), p=2, q=2, rows=np.array([0, 1, 1]), cols=np.array([0, 0, 1]))


def answers(visits, subjects, points):
    """Give what a batch finds for each subject, and what it sums over them."""
    batch = Batch(visits, subjects)
    at = parameters(visits)
    modes = batch.modes(at)  # First, so that the nodes do not depend on when their search stops.
    terms = batch.terms(at, points)
    totals = batch.totals(at, points)
    own = [modes, terms.loglik, terms.score, terms.information, *batch.posterior_moments(at, points)]
    rows = batch.posterior_total(at, points, lambda y, trials, eta: (trials * eta + y)[None])
    return own, [totals.loglik, totals.score, totals.information, batch.gram(), rows]


@pytest.mark.parametrize("block", [arrays.BLOCK, 1500])
@pytest.mark.parametrize("points", [3, 11])
@pytest.mark.parametrize(
    "visits",
    [cohort(Logistic()), cohort(LogLinear(), 3), cohort(Overdispersed(), 3)],
    ids=["binomial", "poisson", "negbinomial"],
)
def test_a_batch_agrees_with_one_subject_at_a_time(monkeypatch, visits, points, block):
    subjects = np.random.default_rng(1).integers(0, N, 40)  # As in a bootstrap, some come twice.
    alone = [answers(visits, np.array([subject]), points) for subject in subjects]
    monkeypatch.setattr(arrays, "BLOCK", block)
    own, sums = answers(visits, subjects, points)
    for k, found in enumerate(own):
        assert_allclose(found, np.concatenate([each[k] for each, _ in alone], axis=-1), atol=1e-8)
    for k, found in enumerate(sums):
        assert_allclose(found, sum(each[k] for _, each in alone), atol=1e-8)


def responses(visits):
    return [tuple(y) for y in np.split(visits.y[:-1], visits.starts[1:])]


def test_the_first_subject_with_the_same_rows_stands_in():
    visits = cohort(Logistic())
    patterns = responses(visits)
    assert visits.stand_in.tolist() == [patterns.index(pattern) for pattern in patterns]


@pytest.mark.parametrize("name", ["columns", "y", "trials", "offset"])
def test_any_difference_keeps_subjects_apart_even_if_their_hashes_agree(monkeypatch, name):
    monkeypatch.setattr("longcart.models.generalized.visits.scramble", np.zeros_like)
    visits = cohort(Logistic())
    twin = np.flatnonzero(visits.stand_in == 0)[1]
    patterns = responses(visits)
    assert [patterns[subject] for subject in visits.stand_in] == patterns

    values = getattr(visits, name).copy()
    values[..., visits.starts[twin]] += 1e-12
    assert replace(visits, **{name: values}).stand_in[twin] == twin
