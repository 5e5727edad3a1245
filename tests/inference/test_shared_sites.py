"""Subgroups that lie in the same sites do not each bring their own degrees of freedom."""

import numpy as np
import pandas as pd
import pytest

import longcart
from tests.cohorts import quietly

N_SITES = 12


def cohort():
    rng, n = np.random.default_rng(1), 24 * N_SITES
    people = pd.DataFrame({"id": range(n), "site": np.arange(n) // 24, "g": np.arange(n) % 2})
    data = people.assign(urban=people["site"] % 2).merge(pd.DataFrame({"t": range(3)}), how="cross")
    slope = 0.3 * rng.normal(size=(N_SITES, 2))[data["site"], data["g"]] + 2 * data["g"] + 3 * data["urban"]
    level = rng.normal(size=n)[data["id"]] + rng.normal(size=N_SITES)[data["site"]]
    return data.assign(y=level + slope * data["t"] + rng.normal(size=len(data)))


@pytest.mark.parametrize("variable", ["g", "urban"])
def test_a_balanced_design_has_the_degrees_of_freedom_of_one_model(variable):
    data, options = cohort(), {"cluster": "site", "time": "t"}
    fit = quietly(longcart.longcart, "y ~ t + (1 | id)", data, patvars=variable, minbucket=10, **options)
    single = quietly(longcart.lmm, f"y ~ t * {variable} + (1 | id)", data, **options)
    found = fit.contrasts(["t", "node"], {"t": [0, 1]}).to_frame().iloc[0]
    expected = single.contrasts(["t", variable], {"t": [0, 1]}).to_frame().iloc[0]
    test = fit.slopes().heterogeneity().to_frame().iloc[0]

    assert found["std_error"] == pytest.approx(expected["std_error"])
    assert test["p_value"] == pytest.approx(found["p_value"])
    if variable == "g":  # Every site has both subgroups.
        assert found["df"] == pytest.approx(expected["df"]) == pytest.approx(N_SITES - 1)
    else:  # It is Welch's test of the sites' slopes.
        errors = fit.slopes().to_frame()["std_error"]
        assert found["df"] == pytest.approx((errors**2).sum() ** 2 / (errors**4 / (N_SITES / 2 - 1)).sum())
