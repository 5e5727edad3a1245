"""Each name and sentence is true of the model that was fitted, however its formula was written."""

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
