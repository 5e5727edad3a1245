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


def test_three_subgroups_in_the_same_sites_have_the_test_of_one_model():
    data, options = cohort(), {"cluster": "site", "time": "t"}
    data["band"] = np.array(["a", "b", "c"])[data["id"] // 2 % 3]
    data["y"] += 6 * (data["id"] // 2 % 3) * data["t"]
    fit = quietly(longcart.longcart, "y ~ t + (1 | id)", data, patvars="band", minbucket=10, **options)
    single = quietly(longcart.lmm, "y ~ t * band + (1 | id)", data, **options)
    assert fit.n_leaves == 3
    columns = ["statistic", "df", "df_denominator"]
    found, expected = fit.slopes().heterogeneity(), single.slopes(by="band").heterogeneity("band")
    np.testing.assert_allclose(found.to_frame()[columns], expected.to_frame()[columns])


def test_model_based_slopes_keep_the_degrees_of_freedom_of_both_subgroups():
    data, options = cohort(), {"time": "t", "reml": True}
    fit = quietly(longcart.longcart, "y ~ t + (1 | site/id)", data, patvars="g", minbucket=10, **options)
    own = fit.slopes().to_frame()
    variances = own["std_error"] ** 2
    found = fit.contrasts(["t", "node"], {"t": [0, 1]}).to_frame()["df"].item()
    assert found == pytest.approx(variances.sum() ** 2 / (variances**2 / own["df"]).sum())


@pytest.mark.parametrize("cluster", [None, "site"])
def test_a_shared_term_does_not_differ_between_subgroups(cluster):
    options = {"patvars": "g", "shared": "urban", "cluster": cluster}
    fit = quietly(longcart.longcart, "y ~ t + (1 | id)", cohort(), **options)
    with pytest.warns(longcart.LongCARTWarning, match="shared terms alone"):
        found = fit.contrasts(["urban", "node"]).to_frame().iloc[0]
    assert (found["estimate"], found["std_error"]) == (0, 0)
    assert np.isnan(found["p_value"])


def test_levels_compared_across_a_few_sites_get_a_warning():
    fit = quietly(longcart.longcart, "y ~ t + (1 | site/id)", cohort(), patvars="urban", time="t")
    for compare in (lambda: fit.contrasts("node", {"t": 0}), fit.means({"t": 0}).heterogeneity):
        with pytest.warns(longcart.LongCARTWarning, match="only rough"):
            compare()
