"""Power and sample size. Their agreement with simulation is in instability/test_error_rates.py."""

import numpy as np
import pytest
from scipy import stats

from longcart import LongCARTError, power, sample_size
from longcart.instability.power import continuous_power

STUDY = {"times": [0, 1, 2, 3], "cov_re": 4, "scale": 1}


def test_nominal_power_is_a_noncentral_chi_square():
    x = np.vander(STUDY["times"], 2, increasing=True)
    cov_re, shares = np.array([[4, 0.1], [0.1, 0.2]]), np.array([0.5, 0.3, 0.2])
    j, effects = (
        x.T @ np.linalg.inv(x @ cov_re @ x.T + np.eye(4)) @ x,
        np.array([[0, 0], [0.5, 0.1], [0, 0.3]]),
    )
    shift = sum(150 * m * d @ j @ d for m, d in zip(shares, effects - shares @ effects, strict=True))
    found = power(150, **STUDY | {"cov_re": cov_re}, effect=effects, shares=shares, n_variables=5)
    assert found == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.01, 4), 4, shift))


@pytest.mark.parametrize("shape", ["binary", "step", "linear"])
def test_no_effect_gives_the_level(shape):
    assert power(10**8, **STUDY, effect=[0], shape=shape) == pytest.approx(0.05, abs=1e-4)


def test_a_function_as_the_shape():
    linear, own = (power(300, **STUDY, effect=[0, 0.2], shape=shape) for shape in ("linear", lambda u: u))
    assert linear == own


@pytest.mark.parametrize("shape", ["binary", "step", "linear"])
def test_sample_size_is_the_smallest_that_reaches_the_power(shape):
    design = STUDY | {"effect": [0.1, 0.2], "shape": shape}
    n = sample_size(0.9, **design)
    assert power(n - 1, **design) < 0.9 <= power(n, **design)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"effect": [0, 0]}, "do not give a power"),
        ({"effect": [1] * 5}, "one a distinct time"),
        ({"shares": [0.5, 0.6]}, "add up to 1"),
        ({"cov_re": -1}, "cov_re must be a variance"),
        ({"scale": 0}, "above 0"),
        ({"times": "0, 1"}, "finite numbers"),
        ({"shape": "steps"}, "Did you mean 'step'"),
    ],
)
def test_bad_designs(change, message):
    with pytest.raises(LongCARTError, match=message):
        sample_size(**STUDY | {"effect": [0, 0.2]} | change)


@pytest.mark.parametrize("step", [90, 365])
def test_power_with_high_powers_of_a_time_in_days(step):
    """J^½ effect has the length of the whitened departure, which bounds the power."""
    times, effect = step * np.arange(5), [0, 0.18 / step, 0, 0, 0]
    design = {"times": times, "effect": effect, "cov_re": 4, "scale": 1, "shape": "step"}
    departure = effect[1] * times
    length = np.sqrt(departure @ np.linalg.solve(4 + np.eye(5), departure))
    grid, bend = np.linspace(0, 1, 3), np.array([0, -0.25, 0])
    spread, gathered = (
        continuous_power(200, np.eye(5), length * np.array(shares), grid, bend, 0.05, "hochberg")
        for shares in ([5**-0.5] * 5, [1, 0, 0, 0, 0])
    )
    assert spread < power(200, **design) < gathered < 0.9
    assert 150 < sample_size(0.8, **design) < 400
