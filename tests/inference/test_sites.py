"""Sites: errors that rest on few of them, their intercepts in forecasts, and their slopes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from longcart import LongCARTWarning, glmm, lmm, load
from tests.cohorts import grow, multicentre, quietly, scheduled


def cluster_trial(seed, treated, sites=12, size=15):
    """No effect. Both the sites and their subjects differ."""
    rng, data = np.random.default_rng(seed), scheduled(range(3), n=sites * size, seed=seed)
    data["site"] = data["id"] // size
    data["treated"] = 1 * (data["site"] < treated)
    data["y"] += rng.normal(0, 0.8, sites)[data["site"]]
    return data.assign(event=1 * (data["y"] > 0))


def by_site(data, family):
    if family == "gaussian":
        return lmm("y ~ t + treated", data, group="id", cluster="site")
    return glmm("event ~ t + treated", data, family=family, group="id", cluster="site")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_treated_site_gives_no_error_and_says_why(family):
    with pytest.warns(LongCARTWarning, match="'treated' is NaN.*single value of site"):
        model = by_site(cluster_trial(0, 1), family)
    assert np.isnan(model.bse["treated"])
    assert np.isfinite(model.bse["t"])
    line = next(line for line in str(model.summary()).splitlines() if line.startswith("treated"))
    assert float(line.split()[1]) == pytest.approx(model.params["treated"], rel=1e-3)
    assert "rests on a single value of site" in str(model.summary())
    with pytest.warns(LongCARTWarning, match="single value of site"):
        assert np.isnan(model.contrasts("treated").to_frame()["p_value"].item())


def test_one_large_treated_site_gives_no_error_either():
    data = cluster_trial(0, 7).assign(site=lambda d: d["site"].clip(lower=6))
    assert np.isnan(quietly(by_site, data, "gaussian").bse["treated"])


def test_two_treated_sites_keep_the_level():
    p_values = [by_site(cluster_trial(seed, 2), "binomial").pvalues["treated"] for seed in range(100)]
    assert np.mean(np.less(p_values, 0.05)) <= 0.05


def test_effects_that_rest_on_many_sites_keep_the_usual_degrees_of_freedom():
    assert by_site(cluster_trial(0, 6), "binomial").tidy()["df"].tolist()[1:] == [11, 11]


DATA = multicentre(n=120).assign(y=lambda data: data["y"] + 2 * np.sin(data["site"]))


def dense_forecast(model, old, new):
    """The best linear prediction from all the rows at once, at the model's parameters."""

    def covariance(a, b):
        same = {name: a[name].to_numpy()[:, None] == b[name].to_numpy() for name in ("site", "id")}
        return model.cluster_variance * same["site"] + model.cov_re.iloc[0, 0] * same["id"]

    total = covariance(old, old) + model.scale * np.eye(len(old))
    return model.predict(new) + covariance(new, old) @ np.linalg.solve(total, old["y"] - model.predict(old))


@pytest.mark.parametrize("random", ["(1 | site/id)", "(1 | site) + (1 | id)"])
def test_a_new_subject_at_a_known_site(random):
    model = lmm(f"y ~ t + {random}", DATA, vcov="robust")
    visits = pd.DataFrame({"id": 999, "site": 2, "t": [0.0, 1.0], "y": [3.0, 4.0]})
    new = pd.DataFrame({"id": [999, 998], "site": [2, 77], "t": 3.0})
    with pytest.warns(LongCARTWarning, match="at its site if that is known"):
        assert_allclose(model.predict(new, type="subject"), dense_forecast(model, DATA, new))
    assert_allclose(model.predict(new, history=visits), dense_forecast(model, pd.concat([DATA, visits]), new))


def test_a_saved_tree_says_that_it_lacks_the_sites():
    quietly(grow, DATA, "y ~ t + (1 | site/id)", "age").save("tree.json")
    with pytest.warns(LongCARTWarning, match="does not hold the intercepts"):
        load("tree.json").predict(DATA[:4], history=DATA[:4])


@settings(max_examples=25)
@given(
    st.sampled_from(["(1 | id)", "(t | id)", "(t || id)", "(1 | site/id)", "(1 | site) + (t | id)"]),
    st.fixed_dictionaries(
        {}, optional={"shared": st.just("dose"), "weights": st.just("dose"), "reml": st.just(True)}
    ),
    st.integers(0, 100),
)
def test_a_fits_own_rows_as_history_give_its_subjects_values(random, options, seed):
    data = multicentre(seed, n=200).sample(frac=0.8, random_state=seed)
    tree = quietly(grow, data, f"y ~ t * arm + offset(dose) + {random}", "sex", alpha=0.3, **options)
    assert_allclose(tree.predict(data, history=data), tree.predict(data, type="subject"), atol=1e-8)
    assert_allclose(tree.predict(data, history=data), tree.fittedvalues, atol=1e-8)


def test_slopes_that_differ_between_sites_are_warned_of():
    data = cluster_trial(0, 0, sites=40, size=20)
    lmm("y ~ t + (1 | site/id)", data)
    data["y"] += np.random.default_rng(1).normal(0, 0.3, 40)[data["site"]] * data["t"]
    with pytest.warns(
        LongCARTWarning, match="coefficient of 't' differs between the values of 'site'"
    ) as caught:
        model = lmm("y ~ t + (1 | site/id)", data)
    ratio = lmm("y ~ t + (1 | site/id)", data, vcov="robust").bse["t"] / model.bse["t"]
    assert f"about {ratio:.1f} times too small" in str(caught[0].message)


def test_twelve_visits_by_four_arms_have_robust_errors():
    """With every visit seen and a mean for each arm and visit, CR2 is Welch's test at each visit."""
    data = scheduled(range(12), n=100).assign(arm=lambda d: np.minimum(d["id"] % 5, 3))
    tree = grow(data, "y ~ factor(t) * factor(arm)", "age", vcov="robust", maxdepth=0)
    found = tree.contrasts("arm", {"t": 11}).to_frame()
    last = data[data["t"] == 11].groupby("arm")["y"]
    variances, n = (last.var() / last.size()).to_numpy(), last.size().to_numpy()
    assert_allclose(found["std_error"], np.sqrt(variances[1:] + variances[0]), rtol=1e-6)
    doubt = 1 / (n**2 * (n - 1))
    assert_allclose(found["df"], (1 / n[1:] + 1 / n[0]) ** 2 / (doubt[1:] + doubt[0]), rtol=1e-6)
    assert np.isfinite(tree.model(1).anova().to_frame()["p_value"]).all()
    tree.save("tree.json")
    with pytest.warns(LongCARTWarning, match="smallest among those used"):
        again = load("tree.json").contrasts("arm", {"t": 11}).to_frame()
    assert_allclose(again["std_error"], found["std_error"])
    assert (again["df"] <= found["df"] + 1e-6).all()
