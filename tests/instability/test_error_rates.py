"""Small runs of the simulations in benchmarks/validation.py. Each bound allows 3.3 standard errors."""

import numpy as np
import pytest
from scipy.special import kolmogi

import longcart
from benchmarks import experiments, published
from benchmarks.validation import Runner

run = Runner()


def assert_rate(outcomes, low, high):
    """Every column's rate is from `low` to `high` percent, but for sampling error."""
    low, high = low / 100, high / 100
    slack = [3.3 * np.sqrt(p * (1 - p) / len(outcomes)) for p in (low, high)]
    rates = outcomes.mean(axis=0)
    assert np.all((low - slack[0] <= rates) & (rates <= high + slack[1])), rates


def test_the_papers_size():
    assert_rate(run(600, experiments.size, 100) > kolmogi(0.2), 14.73, 14.73)


def test_the_papers_power():
    found = run(300, experiments.power, 100, 0.75)
    for outcomes, name in zip(found.T, ("intercept", "slope", "either"), strict=True):
        rate = published.POWER[100, name][published.DELTAS.index(0.75)]
        assert_rate(outcomes, rate, rate)


def test_the_papers_tree():
    found = run(100, experiments.paper_tree, False)
    assert_rate(found[:, 0] == 4, 81, 100)
    assert_rate(found[:, 1], 0, 2)
    assert np.all(found[:, 2:].mean(axis=0) <= published.TREE_ERRORS)


def test_varying_slopes_break_the_classic_test_alone():
    found = run(400, experiments.error_rates, "slopes vary", 300, [("classic", 0), ("robust", 0)])
    assert_rate(found[:, 0, 0], 41, 41)
    assert_rate(found[:, 1], 2.5, 6.5)
    assert_rate(run(30, experiments.spread_warning, "slopes vary"), 90, 100)


@pytest.mark.parametrize("test", ["classic", "robust"])
def test_simulated_pvalues_at_fifty_subjects(test):
    found = run(400, experiments.error_rates, "model correct", 50, [(test, 99)])
    assert_rate(found, 4, 6)


def test_missing_values_that_depend_on_the_outcome():
    assert_rate(run(200, experiments.missing, True), 0, 5)


def test_rare_levels():
    assert_rate(run(300, experiments.rare_levels, "slopes vary"), 0, 5)


def test_honest_intervals_cover_and_others_do_not():
    (honest, n), (naive, m) = (run(120, experiments.coverage, share).sum(axis=0) for share in (0.5, None))
    assert_rate(np.arange(n) < honest, 95, 95)
    assert naive / m < 0.85


@pytest.mark.parametrize(
    ("shape", "effect"), [("binary", [0, 0.05]), ("step", [0.2, 0.05]), ("linear", [0, 0.1])]
)
def test_planned_power(shape, effect):
    planned = 100 * longcart.power(500, times=range(5), effect=effect, cov_re=1, scale=1, shape=shape)
    assert_rate(run(250, experiments.planned, shape, effect, None), planned, planned)


def test_the_outside_benchmark():
    defaults = experiments.SETTINGS[:1]
    found = np.concatenate(
        [run(3, experiments.fokkema_zeileis, cell, defaults) for cell in experiments.FOKKEMA_ZEILEIS]
    )
    assert_rate(found[:, 0, 0] == 3, 68, 100)
    assert found[:, 0, 1].mean() > 0.8
