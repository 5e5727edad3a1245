"""Each name and sentence is true of the model that was fitted, however its formula was written."""

import html

import numpy as np
import pandas as pd
import pytest

import longcart
from tests.cohorts import multicentre, quietly
from tests.remedies.following import model, says
from tests.report.reading import written

DATA = multicentre().assign(
    visit=lambda d: "Week " + d["t"].astype(int).astype(str),
    smoker=lambda d: np.where(d["id"] % 3, "no", "yes"),
)


def grown(terms, focus, data=DATA, **options):
    options = {"time": "t", "patvars": "age", "maxdepth": 1, **options}
    return quietly(longcart.longcart, f"y ~ {terms} + (1 | id)", data, focus=focus, **options)


def flat(shown):
    return " ".join(str(shown).split())


@pytest.mark.parametrize(
    ("terms", "focus", "at", "words"),
    [
        ("t * arm", "t:arm", None, "how the effect of arm changes with t,"),
        ("arm + t:arm", "t:arm", None, "the change with t for each arm,"),
        ("arm + t:arm", "arm + t:arm", None, "the effect of arm and the change with t for each arm,"),
        ("factor(t) + factor(t):arm", "t:arm", None, "the effect of arm for each t,"),
        ("factor(t) * arm", "t:arm", None, "how the effect of arm changes after t 0,"),
        ("relevel(factor(t), '3') * arm", "t:arm", None, "how the effect of arm changes relative to t 3,"),
        (
            "visit * arm",
            "visit:arm",
            {"visit": ["Week 0", "Week 2"]},
            "the interaction of visit (Week 2 vs Week 0) and arm,",
        ),
        ("(t + pmax(t - 2, 0)) * arm", "t:arm", None, "the coefficient of t × arm,"),
        ("factor(t) * arm * sex", "arm + t:arm", None, "the effect of arm at every t at sex f,"),
        ("t + smoker * arm", "arm", {"smoker": "yes"}, "the effect of arm at smoker yes,"),
    ],
)
def test_the_focus_in_words(terms, focus, at, words):
    assert f"differ in {words}" in grown(terms, focus, focus_at=at).methods()


def test_a_focus_on_each_arms_own_slope_is_pointed_out():
    options = {"group": "id", "patvars": "age", "focus": "t:arm", "vcov": "robust"}
    with says("also splits on what those levels have in common. For the differences between them, add t to"):
        longcart.longcart("y ~ arm + t:arm", DATA, **options)
    assert longcart.longcart("y ~ arm + t:arm + t", DATA, **options).tests().variables["df"].tolist() == [1]


def test_the_printed_effect_is_where_the_focus_is_read():
    fit = grown("factor(t) * arm + sex * arm", "arm + t:arm", maxdepth=0)
    expected = fit.contrasts("arm", {"t": 3, "sex": "f"}).to_frame()["estimate"].item()
    assert f"new vs control at sex f and t 3: {expected:.2f}" in repr(fit).replace("−", "-")


def test_a_model_without_an_intercept_says_so():
    without, whole = model("y ~ 0 + t", DATA), model("y ~ t", DATA)
    assert "(no intercept)" in without.methods() and "(no intercept)" not in whole.methods()
    assert "the same model" not in flat(whole.anova(without))
    odds = quietly(model, "event ~ 0 + arm + t", DATA, family="binomial").table()
    assert "gives each one's baseline odds" in flat(odds)


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("sqrt(t + 1)", "square root of (t + 1)"),
        ("I(sqrt(t) + 1)", "square root of t + 1"),
        ("I(2^(t + 1))", "2 to the power (t + 1)"),
        ("I((-t)^2)", "the square of (−t)"),
    ],
)
def test_a_terms_name_keeps_its_brackets(term, name):
    assert name in model(f"y ~ {term}", DATA).methods()


def test_a_nodes_model_speaks_of_that_node_alone():
    fit = grown("t * arm", "t:arm", patvars="sex")
    used = fit.model(2)
    assert (
        f"that of Node 2 (sex = f), with {used.nobs} observations of {used.n_subjects} subjects"
        in used.methods()
    )
    assert "Node 2" not in str(fit.model(1).means())


def test_times_with_many_digits_are_rounded_and_labelled():
    fit = model("y ~ years", DATA.assign(years=DATA["t"] * 28 / 365.25))
    ticks = fit.plot_profiles(labels={"years": {0: "Baseline"}}).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["Baseline", "0.07666", "0.1533", "0.23"]


def test_a_categorical_of_numbers_is_an_axis_of_visits():
    data = DATA.assign(month=pd.Categorical(6 * DATA["t"].astype(int), ordered=True))
    fit = model("y ~ t", data, time="month")
    curve = fit.plot_profiles().lines[0]
    assert np.allclose(curve.get_ydata(), fit.params["Intercept"] + fit.params["t"] * np.arange(4))


def test_curves_warn_where_a_subgroup_is_drawn_at_a_value_that_it_lacks():
    data = DATA.assign(y=DATA["y"] + 3 * DATA["t"] * (DATA["age"] > 65))
    fit = grown("t + age", None, data)
    with says("Nobody in node 3 has age"):
        fit.plot_profiles()
    assert "age = 72" in written(fit.model(3).plot_profiles(at={"age": 72}).figure)
    with says("To see the data of everyone, give it one value in at"):
        fit.model(1).plot_profiles(at={"age": [40.5, 60.5]}, observed=True)


def test_one_doubtful_rate_does_not_flatten_the_others():
    data = DATA.assign(arm=np.where(DATA["id"] < 1, "rare", DATA["arm"]))
    data.loc[data["id"] < 1, "count"] = [0, 1, 0, 0]
    ax = quietly(
        quietly(model, "count ~ t * arm", data, family="poisson").plot_profiles, by="arm", observed=False
    )
    highest = max(band.get_paths()[0].vertices[:, 1].max() for band in ax.collections)
    assert max(line.get_ydata().max() for line in ax.lines) < ax.get_ylim()[1] < highest


def test_a_sum_inside_higher_terms_gets_a_remedy_that_works():
    formula, options = (
        "y ~ factor(t) * arm * sex + (1 | id)",
        {"time": "t", "patvars": "age", "vcov": "robust"},
    )
    with says(
        "at sex = 'f' alone. For the effect everywhere, add 'arm:sex + factor(t):arm:sex' to the focus"
    ):
        longcart.longcart(formula, DATA, focus="arm + t:arm", **options)
    longcart.longcart(formula, DATA, focus="arm + t:arm + arm:sex + factor(t):arm:sex", **options)


@pytest.mark.parametrize("options", [{"test": "robust"}, {"focus": "t:arm"}, {"cluster": "site"}])
def test_pooled_levels_are_disclosed_also_by_a_loaded_tree(options, tmp_path):
    data = DATA.assign(kind=np.where(DATA["id"] < 6, "rare" + (DATA["id"] % 3).astype(str), DATA["sex"]))
    fit = quietly(longcart.longcart, "y ~ t * arm", data, group="id", patvars="kind + smoker", **options)
    fit.save(tmp_path / "tree.json")
    for tree in (fit, longcart.load(tmp_path / "tree.json")):
        for shown in (tree.methods(), tree.summary(), tree.table("tests"), tree.table("splits")):
            assert "In some tests of kind, levels with few subjects were pooled." in flat(shown)
        assert "pooled for the test of: kind." in flat(tree.tests())


def test_a_variable_that_some_subgroups_could_not_test_is_named():
    data = DATA.assign(kind="kind " + (DATA["id"] // 28).astype(str), region=DATA["site"] % 2)
    data["y"] += 5 * data["region"]
    fit = grown("t", None, data, patvars="region + kind", cluster="site", maxdepth=2)
    assert "kind" in fit.tests(1).variables.index and "kind" in fit.tests(2).skipped.index
    assert "In some subgroups, the data were too few for a test of kind." in fit.methods()


def test_a_size_that_was_chosen_before_cross_validation_is_still_reported():
    fit = grown("t * arm", None, patvars="sex + age", maxdepth=3, alpha=0.9).prune(n_leaves=2)
    assert (
        "pruned both by 2-fold cross-validation (seed 1) and to at most 2"
        in fit.cv_prune(2, seed=1).methods()
    )


def test_a_product_in_a_logistic_focus_is_a_ratio_of_odds_ratios():
    fit = quietly(
        longcart.longcart,
        "event ~ t * arm",
        DATA,
        group="id",
        patvars="sex",
        family="binomial",
        focus="t:arm",
    )
    assert "ratio of ORs" in repr(fit)


def test_observed_intervals_say_that_they_ignore_the_sites():
    fit = model("y ~ t", DATA, cluster="site")
    assert "do not allow for site" in written(fit.plot_profiles(observed=True).figure)


def test_an_adjustment_of_single_contrasts_is_pointed_out():
    with says("changes nothing here"):
        model("y ~ factor(t) * arm", DATA).contrasts("arm", by="t", adjust="holm")


def test_rare_levels_are_not_taken_for_excess_spread():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(40), 2), "t": [0, 1] * 40}).assign(pair=lambda d: d["id"] // 2)
    told = 0
    for _ in range(20):
        y = rng.normal(size=40)[data["id"]] + rng.normal(size=80)
        told += "too narrow" in flat(model("y ~ factor(pair) + t", data.assign(y=y)))
    assert told <= 2


def test_a_fit_that_did_not_converge_says_so_wherever_it_is_reported():
    data = DATA.assign(event=DATA["id"] % 3 == 0)
    fit = quietly(longcart.longcart, "event ~ t", data, group="id", patvars="sex", family="binomial")
    for shown in (fit.methods(), quietly(fit.means), fit.table("subgroups")):
        assert "did not converge, so its estimates are unreliable" in flat(shown)


def test_the_odds_of_each_visit_are_not_called_a_ratio():
    options = {"group": "id", "patvars": "sex", "family": "binomial", "focus": "t"}
    shown = flat(quietly(longcart.longcart, "event ~ 0 + factor(t)", DATA, **options).table("subgroups"))
    assert "odds" in shown and "OR" not in shown


def test_notes_on_tests_fit_the_tests_that_were_made():
    assert "it is the transform that is 0" in flat(model("y ~ poly(t, 2) * arm", DATA).anova())
    assert "transform" not in flat(model("y ~ t * arm", DATA).anova())
    fewer = flat(model("y ~ t + arm + (t | id)", DATA).anova(model("y ~ t", DATA), df="fixed"))
    assert "too small" in fewer and "conservative" not in fewer
    fit = grown("t * arm", None, patvars="sex")
    assert "nsim" in flat(fit.anova()) and "nsim" not in flat(fit.anova(model("y ~ t", DATA)))


def test_variances_that_the_data_do_not_settle_or_put_at_zero():
    with says("never changes within a subject"):
        model("y ~ t + (0 + arm | id)", DATA)
    level = DATA.assign(y=DATA["y"] - DATA.groupby("site")["y"].transform("mean"))
    assert quietly(model, "y ~ t + (1 | site/id)", level).cluster_variance == 0


def test_ordered_numbers_that_run_backwards_are_listed():
    quarter = pd.qcut(DATA["age"], 4, labels=[4, 3, 2, 1])
    data = DATA.assign(q=quarter, y=DATA["y"] + 9 * quarter.isin([2, 1]))
    fit = grown("t", None, data, patvars="q")
    assert "q: 4 or 3" in repr(fit) and "q: 2 or 1" in repr(fit)
    assert fit.nodes["rule"].tolist()[1:] == ["q in {4, 3}", "q in {2, 1}"]


def test_heterogeneity_names_hotellings_test_for_shared_sites():
    assert "Hotelling" in flat(grown("t * arm", None, patvars="sex", cluster="site").slopes().heterogeneity())
    assert "Hotelling" not in flat(grown("t * arm", None, patvars="sex").slopes().heterogeneity())


def test_a_tree_that_tested_nothing_still_warns_of_narrow_intervals():
    with says("some intervals are too narrow"):
        longcart.longcart("y ~ t", DATA, group="id", patvars="sex", minsplit=1000)


def test_an_offset_that_is_taken_away_is_pointed_out():
    with says("write + offset(-x)"):
        model("y ~ t - offset(dose)", DATA)


@pytest.mark.parametrize(
    ("terms", "name"), [("I(t - 2) * dose", "(t − 2) × dose"), ("t * I(age > 60)", "t × (age > 60)")]
)
def test_a_sum_in_a_product_keeps_its_brackets(terms, name):
    fit = grown(terms, None, patvars="sex", maxdepth=0)
    for shown in (fit.table("subgroups"), fit.table(), fit.methods(), fit.model(1).anova()):
        assert name in flat(shown if isinstance(shown, str) else html.unescape(shown.to_html()))


def test_one_responses_focus_test_says_that_it_is_of_all():
    options = {"group": "id", "patvars": "sex", "focus": "t"}
    one = quietly(longcart.longcart, ["y ~ t", "dose ~ t"], DATA, **options).response("dose")
    for shown in (one.anova(), one.summary(), one.table("comparison")):
        assert "The test is of y and dose together" in flat(shown)


def test_a_population_mean_takes_the_values_that_its_error_asks_for():
    fit = quietly(
        model, "event ~ arm + (t | id)", DATA.assign(visit=DATA["dose"]), family="binomial", time="visit"
    )
    asked = {"scale": "original", "population": True}
    with says("as in at={'t': [...]}"):
        fit.means(**asked)
    expected = fit.predict({"arm": "new", "t": [0, 3]})
    assert np.allclose(fit.means({"arm": "new", "t": [0, 3]}, **asked).to_frame()["estimate"], expected)


def test_doses_with_decimals_have_an_evident_order():
    data = DATA.assign(level=np.array(["0.25 mg", "0.5 mg", "10 mg", "2 mg"])[DATA["id"] % 4])
    found = model("y ~ level", data).contrasts("level", method="consecutive").to_frame()["level"]
    assert found.tolist() == ["0.5 mg - 0.25 mg", "2 mg - 0.5 mg", "10 mg - 2 mg"]


def test_many_ordered_visits_serve_as_time_without_a_warning():
    planned = pd.Categorical(20 * DATA["t"].astype(int) + DATA["id"] % 20, ordered=True)
    visits = model("y ~ t", DATA.assign(planned=planned), time="planned").table("visits").to_frame()
    assert visits["n"].tolist() == [20] * 80
