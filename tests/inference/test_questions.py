"""Weights, adjustments, means over the population, the overall row, and prespecified subgroups."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import longcart
from longcart.inference.simultaneous import Dunnett, Tukey
from tests.cohorts import events, multicentre, quietly

R = json.loads((Path(__file__).parents[1] / "reference" / "questions.json").read_text())
TRIAL = pd.DataFrame(R["data"])
COLUMNS = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def model():
    return longcart.lmm(R["formula"], TRIAL, time="t", reml=True)


def assert_as_in_r(effects, name, columns=COLUMNS, **tolerance):
    expected = pd.DataFrame(R[name])
    found = effects.to_frame().sort_values("estimate")
    assert_allclose(found[columns], expected.sort_values("estimate")[columns], **tolerance)


def test_proportional_weights_are_those_of_emmeans(model):
    columns = ["estimate", "std_error", "conf_low"]
    assert_as_in_r(model.means({"t": [0, 3]}, "arm", weights="proportional"), "means", columns, rtol=1e-5)
    assert_as_in_r(model.slopes(by="arm", weights="proportional"), "slopes", columns, rtol=1e-5)
    assert "by their frequencies" in " ".join(str(model.means(weights="proportional")).split())


def test_tukeys_adjustment_is_that_of_emmeans(model):
    assert_as_in_r(model.contrasts("arm", {"t": 3}, method="pairwise", adjust="tukey"), "tukey", atol=2e-5)


def test_dunnetts_adjustment_is_that_of_emmeans(model):
    """emmeans integrates by simulation, to about 1e-3, and takes one number of degrees of freedom for all."""
    assert_as_in_r(model.contrasts("arm", {"t": 3}, adjust="dunnett"), "dunnett", atol=5e-3)


def test_a_prespecified_subgroup_is_tested_as_by_emmeans(model):
    found = model.contrasts("t", {"t": [0, 3]}, by="arm").heterogeneity("arm").to_frame().iloc[0]
    assert_allclose(found[["statistic", "df"]].astype(float), R["joint"], rtol=1e-3)  # R rounds it.
    assert found["p_value"] == pytest.approx(model.anova().to_frame().loc["t:arm", "p_value"], rel=1e-3)


@pytest.mark.parametrize("k", [3, 6, 20])
def test_the_studentised_range_is_scipys(k):
    t, df = np.array([0.5, 2, 3, 6]), np.array([3, 10, 50.5, 200])
    assert_allclose(Tukey(k).p_value(t, df), stats.studentized_range.sf(t * 2**0.5, k, df), rtol=1e-5)
    assert_allclose(stats.studentized_range.sf(Tukey(k).critical(df, 0.95) * 2**0.5, k, df), 0.05, rtol=1e-6)


@pytest.mark.parametrize("k", [2, 3, 5, 10])
def test_dunnetts_distribution_for_equal_groups_is_a_single_integral(k):
    def tail(c):
        def within(z):
            return stats.norm.pdf(z) * (stats.norm.cdf(z + c * 2**0.5) - stats.norm.cdf(z - c * 2**0.5)) ** k

        return 1 - integrate.quad(within, -9, 9)[0]

    t, largest = np.array([1, 2, 2.7, 4]), Dunnett(np.hstack([np.eye(k), -np.ones((k, 1))]))
    assert_allclose(largest.p_value(t, np.full(4, np.inf)), list(map(tail, t)), atol=2e-4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.contrasts("arm", adjust="tukey"), 'method="pairwise"'),
        (lambda fit: fit.contrasts("arm", adjust="dunnett", method="pairwise"), 'method="reference"'),
        (lambda fit: fit.contrasts(["arm", "t"], adjust="tukey", method="pairwise"), "two values of one"),
        (lambda fit: fit.means(population=True), 'scale="original"'),
        (lambda fit: fit.contrasts("arm", compare="ratio"), "is neither"),
        (lambda fit: fit.contrasts("arm", compare="ratio", population=True, scale="original"), "neither"),
        (lambda fit: fit.means(by="arm").heterogeneity("sex"), "This table has 'arm'"),
        (lambda fit: fit.contrasts("node", overall=True), "Leave out overall"),
    ],
)
def test_refusals(model, ask, message):
    with pytest.raises(longcart.LongCARTError, match=message):
        ask(model)


def test_a_variable_with_no_interaction_has_no_test(model):
    with pytest.warns(longcart.LongCARTWarning, match="nothing to test"):
        found = model.contrasts("arm", {"t": 3}, by="region").heterogeneity("region")
    assert found.to_frame()["p_value"].isna().all()


@pytest.mark.parametrize("shared", [None, "dose"])
def test_a_tree_uses_each_subgroups_own_frequencies_and_its_root_for_all(shared, tmp_path):
    data = multicentre().assign(
        old=lambda d: np.where(d["age"] > np.where(d["sex"] == "m", 30, 65), "old", "young")
    )
    fit = quietly(
        longcart.longcart, "y ~ t * arm + old", data, group="id", patvars="sex", time="t", shared=shared
    )
    fit.save(tmp_path / "tree.json")
    for tree in (fit, longcart.load(tmp_path / "tree.json")):
        asked = tree.means({"t": 3, "arm": "new"}, weights="proportional", overall=True)
        by_age = tree.means({"t": 3, "arm": "new", "old": ["old", "young"]}, overall=True).to_frame()
        for node, rows in {1: data, 2: data.query("sex == 'f'"), 3: data.query("sex == 'm'")}.items():
            shares = rows["old"].value_counts(normalize=True)[["old", "young"]].to_numpy()
            expected = by_age.query("node == @node")["estimate"].to_numpy() @ shares
            assert asked.to_frame().set_index("node").loc[node, "estimate"] == pytest.approx(expected)
        plain = tree.means({"t": 3, "arm": "new"}, weights="proportional")
        pd.testing.assert_frame_equal(asked.heterogeneity().to_frame(), plain.heterogeneity().to_frame())
        assert "All" in str(asked)
    whole = fit.model(1).means({"t": 3, "arm": "new"}, weights="proportional").to_frame()
    assert_allclose(asked.to_frame().head(1)[COLUMNS], whole[COLUMNS])


def test_an_older_file_has_no_frequencies():
    tree = longcart.load(Path(__file__).parents[1] / "reference" / "tree-v2.json")
    assert tree._record.source.frequencies(1) is None


def population_mean(family, beta, cov_re, t, arm):
    """By a plain two-dimensional quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    b = np.linalg.cholesky(cov_re) @ np.array(np.meshgrid(nodes, nodes)).reshape(2, -1)
    eta = beta @ [1, t, arm, t * arm] + b[0] + b[1] * t
    mean = special.expit(eta) if family == "binomial" else np.exp(eta)
    return mean @ np.outer(weights, weights).ravel() / weights.sum() ** 2


@pytest.mark.parametrize(
    ("family", "compare"),
    [
        ("binomial", "difference"),
        ("binomial", "ratio"),
        ("binomial", "odds"),
        ("poisson", "difference"),
        ("poisson", "ratio"),
    ],
)
def test_means_over_the_population_and_their_errors(family, compare):
    data = events(1, family, n=300, sds=(1.2, 0.4) if family == "binomial" else (0.6, 0.15))
    fit = quietly(longcart.glmm, "y ~ t * arm + (t | id)", data, family=family, time="t")
    asked = {"scale": "original", "population": True}
    measure = {"difference": np.positive, "ratio": np.log, "odds": special.logit}[compare]

    def contrast(parameters):
        beta, cov_re = parameters[:4], parameters[4:].reshape(2, 2)
        means = [population_mean(family, beta, (cov_re + cov_re.T) / 2, 4, arm) for arm in (0, 1)]
        return measure(means[1]) - measure(means[0])

    estimates = fit._record.source.estimates(1)
    parameters = np.append(fit.params, fit.cov_re)
    slopes = np.array([contrast(parameters + h) - contrast(parameters - h) for h in 1e-6 * np.eye(8)]) / 2e-6
    error = np.linalg.norm(slopes @ np.vstack([estimates.cov_root, estimates.cov_re_root.reshape(4, -1)]))
    found = fit.contrasts("arm", {"t": 4}, compare=compare, **asked).to_frame().iloc[0]
    shown = np.positive if compare == "difference" else np.exp
    expected = shown(contrast(parameters) + np.array([0, -1, 1]) * stats.norm.ppf(0.975) * error)
    assert_allclose(found[["estimate", "conf_low", "conf_high"]].astype(float), expected, rtol=1e-5)

    means = fit.means({"t": 4}, "arm", **asked).to_frame()
    predicted = fit.predict_interval({"t": 4, "arm": [0, 1]})
    assert_allclose(means[["estimate", "std_error", "conf_low", "conf_high"]], predicted, rtol=1e-8)
    assert_allclose(fit.means({"t": 4}, **asked).to_frame()["estimate"], means["estimate"].mean())


def test_the_usual_ratio_is_the_default_and_counts_have_no_odds():
    asked = {"of": "arm", "at": {"t": 2}, "scale": "original", "population": True}
    binary, counts = (
        longcart.glmm("y ~ t * arm", events(0, f), group="id", family=f) for f in ("binomial", "poisson")
    )
    assert str(binary.contrasts(**asked)).startswith("Marginal odds ratio for y")
    assert str(binary.contrasts(**asked, compare="difference")).startswith("Risk difference for y")
    assert str(counts.contrasts(**asked)).startswith("Rate ratio for y")
    with pytest.raises(longcart.LongCARTError, match="compare must be one of"):
        counts.contrasts(**asked, compare="odds")


@pytest.mark.parametrize("options", [{"population": True}, {"weights": "proportional"}])
def test_counts_are_for_the_exposure_that_the_table_names(options):
    data = events(0, "poisson").assign(
        weeks=lambda d: np.where(d["t"] == 0, 8, 2), y=lambda d: d["y"] * (1 + 3 * (d["t"] == 0))
    )
    fit = quietly(longcart.glmm, "y ~ arm + offset(log(weeks))", data, group="id", family="poisson", time="t")
    means, per_week = (
        quietly(fit.means, at, "arm", scale="original", **options) for at in (None, {"weeks": 1})
    )
    assert "weeks = 4" in str(means)
    assert_allclose(means.to_frame()["estimate"], 4 * per_week.to_frame()["estimate"])
    assert "levels of weeks" not in " ".join(str(means).split())


def test_a_refit_without_the_reference_level_has_no_coefficients_for_that_factor():
    fit = quietly(longcart.longcart, "y ~ t * arm", TRIAL, group="id", patvars="sex")
    with pytest.warns(longcart.LongCARTWarning, match="Nobody in these data has arm = 'a'"):
        again = fit.refit(TRIAL.query("arm != 'a'"))
    assert again.coef().isna().all().all()
    assert again.contrasts("arm", {"arm": ["b", "c"]}).to_frame()["estimate"].notna().all()


@pytest.mark.parametrize("ages", [[30, 70], 30])
def test_a_forest_plot_does_not_count_everyone_for_a_band(ages):
    model = quietly(longcart.lmm, "y ~ t * arm * cut(age, c(0, 50, 99))", multicentre(), group="id", time="t")
    with pytest.raises(longcart.LongCARTError, match="cannot be counted"):
        model.contrasts("arm", {"age": ages}).plot(counts=True)


def test_a_focus_says_where_the_other_variables_stand():
    options = {"group": "id", "time": "t", "patvars": "site", "focus": "arm", "focus_at": {"t": 3}}
    fit = quietly(longcart.longcart, "y ~ t * arm + arm * (age + sex)", multicentre(), **options)
    for text in (fit.methods(), str(fit.table("subgroups"))):
        assert "at t 3 and the mean of age, averaged equally over sex" in " ".join(text.split())


def test_the_note_under_the_tests_of_terms_names_their_statistic(model):
    assert "F tests with Satterthwaite's" in " ".join(str(model.anova()).split())


def test_compare_is_refused_at_once_for_a_gaussian_response(model):
    with pytest.raises(longcart.LongCARTError, match=r"is neither\. Leave it out"):
        model.contrasts("arm", compare="difference")


def test_the_exposure_of_a_rate_may_be_any_length():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(200), 3), "period": np.tile([1, 2, 3], 200)})
    data["days"] = 20 * data["period"] + rng.integers(0, 10, len(data))
    data["n"] = rng.poisson(0.05 * data["days"] * np.exp(0.5 * rng.normal(size=200))[data["id"]])
    fit = longcart.glmm("n ~ factor(period) + offset(log(days)) + (1 | id)", data, family="poisson")
    daily, yearly = (fit.means({"days": days}, scale="original").to_frame()["estimate"] for days in (1, 365))
    assert_allclose(yearly, 365 * daily)
