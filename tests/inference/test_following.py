"""Columns that time or other columns determine: the right value, or NaN, or a warning, but never a guess."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import longcart
from longcart import LongCARTError, LongCARTWarning, glmm, lmm, load
from longcart.datasets import load_pbcseq
from tests.cohorts import despite_dropout, grow, multicentre, quietly, scheduled


def fit(formula, data, **options):
    return lmm(formula, data, group="id", time="t", **options)


def estimates(result):
    return result.to_frame()["estimate"].to_numpy()


def bent(times, knot):
    data = scheduled(times, lambda t: 10 - t + 1.1 * np.maximum(t - knot, 0))
    return data.assign(after=np.maximum(data["t"] - knot, 0))


def test_an_exposure_never_follows_time():
    data = scheduled([1, 3, 6, 12])
    data["gap"] = data["t"].map({1: 1, 3: 2, 6: 3, 12: 6})
    data["y"] = np.random.default_rng(0).poisson(5 * data["gap"] * np.exp(0.3 * data["level"]))
    model = glmm("y ~ t + offset(log(gap))", data, family="poisson", group="id", time="t")
    (ratio,) = estimates(model.contrasts("t", {"t": [1, 12]}, scale="original"))
    assert ratio == pytest.approx(np.exp(11 * model.params["t"]))
    assert ratio == pytest.approx(1, abs=0.05)


def test_time_as_its_own_exposure_is_warned_of():
    data = scheduled([1, 3, 6, 12])
    data["y"] = np.random.default_rng(0).poisson(5 * data["t"] * np.exp(0.3 * data["level"]))
    model = glmm("y ~ t + offset(log(t))", data, family="poisson", group="id", time="t")
    with pytest.warns(LongCARTWarning, match="for counts and not for rates"):
        model.contrasts("t", {"t": [1, 12]}, scale="original")


@pytest.mark.parametrize("times", [[0, 3, 12, 24], [0, 3, 6, 12, 24]])
def test_a_hinge_goes_on_straight(times):
    data = bent(times, 3)
    model = fit("y ~ t + after", data)
    late = model.params["t"] + model.params["after"]
    assert late == pytest.approx(0.1, abs=0.02)
    assert_allclose([*estimates(model.slopes()), *estimates(model.slopes({"t": 24}))], late)
    with pytest.warns(LongCARTWarning, match="extrapolation"):
        beyond = model.means({"t": 30})
    assert_allclose(estimates(beyond), model.params @ [1, 30, 27])
    assert "Set by t, as in the data: after." in str(beyond)
    for member in (model.means, model.slopes):
        with pytest.warns(LongCARTWarning, match=r"'after' follows 't'.*at t = 1,.*pmax\(t - 3, 0\)"):
            found = estimates(member({"t": [1, 12]}))
        assert np.isnan(found).tolist() == [True, False]


def test_a_column_with_two_values_follows_time():
    model = fit("y ~ t + after", bent([0, 6, 24], 6))
    assert_allclose(estimates(model.means(by="t")), [10, 4, 5.8], atol=0.2)
    (curve,) = model.plot_profiles().lines
    assert_allclose(curve.get_xdata(), [0, 6, 24])
    assert_allclose(curve.get_ydata(), estimates(model.means(by="t")))


@despite_dropout
def test_a_step_among_irregular_times():
    pbc = load_pbcseq().assign(post=lambda data: 1 * (data["years"] > 0))
    model = lmm("log(bili) ~ post", pbc, group="id", time="years")
    (change,) = estimates(model.contrasts("years", {"years": [0, 5]}))
    assert change == pytest.approx(model.params["post"])
    assert change == pytest.approx(0.28, abs=0.005)


def test_labels_follow_time_and_numbers_follow_named_visits():
    data = scheduled([0, 4, 12], lambda t: t / 4)
    data["visit"] = data["t"].map({0: "Baseline", 4: "Week 4", 12: "Week 12"})
    by_label = fit("y ~ visit * arm", data)
    assert_allclose(
        estimates(by_label.contrasts("t", {"t": [0, 12]}, by="arm")),
        estimates(by_label.contrasts("visit", {"visit": ["Baseline", "Week 12"]}, by="arm")),
    )
    by_number = lmm("y ~ t", data, group="id", time="visit")
    assert_allclose(estimates(by_number.contrasts("visit")), by_number.params["t"] * np.array([4, 12]))


def test_an_unknown_column_that_drops_out_of_a_contrast_does_no_harm():
    model = fit("y ~ t * arm + after", bent([0, 6, 24], 6))
    assert_allclose(estimates(model.contrasts(["t", "arm"], {"t": [0, 10]})), 10 * model.params["t:arm"])


def test_slopes_at_a_jump_a_corner_and_an_infinite_rise():
    data = scheduled(range(9), lambda t: 0.5 * t - 4 * (t >= 4))
    jumping = fit("y ~ t + I(t >= 4)", data)
    with pytest.warns(LongCARTWarning, match=r"I\(t >= 4\)' jumps at t = 4"):
        assert_allclose(estimates(jumping.slopes()), jumping.params["t"])
    assert jumping.params["t"] == pytest.approx(0.5, abs=0.05)
    for formula, time in (("y ~ t + pmax(t - 4, 0)", 4), ("y ~ sqrt(t)", 0)):
        with pytest.warns(LongCARTWarning, match=f"no slope at t = {time}"):
            found = estimates(fit(formula, data).slopes({"t": [time, 6]}))
        assert np.isnan(found).tolist() == [True, False]
    capped = fit("y ~ pmin(t, 8)", data)
    assert_allclose(estimates(capped.slopes({"t": [0, 8]})), capped.params.iloc[1])
    with pytest.raises(LongCARTError, match=r"undefined where t is -1\. Give other values in at"):
        fit("y ~ sqrt(t)", data).means({"t": -1})


def test_a_difference_that_the_model_cannot_have_is_warned_of():
    model = fit("y ~ t + arm", scheduled([0, 1, 2]))
    with pytest.warns(LongCARTWarning, match="zero whatever the data say.*add t:arm"):
        model.contrasts(["t", "arm"])


@despite_dropout
def test_covariates_that_merely_vary_do_not_follow():
    rng, pbc = np.random.default_rng(0), load_pbcseq()
    pbc["rare"] = 1 * (rng.random(len(pbc)) < 0.003)
    model = lmm("log(bili) ~ years + rare + albumin + age + sex + edema", pbc, group="id", time="years")
    assert "Set by" not in str(model.means({"years": [0, 1.234]}, by="sex"))
    assert np.isfinite(estimates(model.slopes({"age": 50}))).all()


TERMS = {
    "I(t^2)": lambda d: d["t"] ** 2,
    "I((t - 2)^3)": lambda d: (d["t"] - 2) ** 3,
    "log(t + 1)": lambda d: np.log(d["t"] + 1),
    "sqrt(t)": lambda d: np.sqrt(d["t"]),
    "pmax(t - 3, 0)": lambda d: np.maximum(d["t"] - 3, 0),
    "pmin(pmax(t, 2), 6)": lambda d: d["t"].clip(2, 6),
    "abs(t - 4)": lambda d: np.abs(d["t"] - 4),
    "I(t > 0)": lambda d: d["t"] > 0,
    "I(1 * (t >= 4))": lambda d: 1 * (d["t"] >= 4),
    "I(t * arm)": lambda d: d["t"] * d["arm"],
    "I((t > 0) * arm)": lambda d: (d["t"] > 0) * d["arm"],
    "I(t * age)": lambda d: d["t"] * d["age"],
    "I(age^2)": lambda d: d["age"] ** 2,
    "I(age * arm)": lambda d: d["age"] * d["arm"],
    "offset(t^2 / 10)": lambda d: d["t"] ** 2 / 10,
}
SCHEDULES = [[0, 2, 4, 8], [0, 1, 2, 4, 8], [0, 2, 4, 6, 8], range(9), None]


def answers_and_warnings(model, question):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LongCARTWarning)
        return question(model).to_frame()[["estimate", "std_error"]].to_numpy(), bool(caught)


@pytest.mark.parametrize("term", TERMS)
@settings(max_examples=8)
@given(st.sampled_from(SCHEDULES), st.floats(0, 8).map(lambda t: round(t, 1)))
def test_a_term_and_its_column_agree_or_warn(term, schedule, time):
    data = scheduled(schedule or [0, 1, 3, 5, 7], np.sin, n=120)
    if schedule is None:
        data["t"] += np.where(data["t"] > 0, np.random.default_rng(1).uniform(-1, 1, len(data)), 0)
    data["made"] = TERMS[term](data)
    typed, made = (
        quietly(fit, f"y ~ t + arm + age + {last}", data)
        for last in (term, "offset(made)" if term.startswith("offset") else "made")
    )
    at = {"t": time, "age": 40}
    for question in (
        lambda model: model.means(at, by="arm"),
        lambda model: model.slopes(at, by="arm"),
        lambda model: model.contrasts("arm", at),
        lambda model: model.contrasts("t", at | {"t": [0, time + 0.5]}, by="arm"),
    ):
        (right, _), (found, warned) = (answers_and_warnings(model, question) for model in (typed, made))
        if not warned:  # A smooth column that was seen at many times is known to about three digits.
            assert_allclose(found, right, rtol=3e-3, atol=1e-3)


@pytest.mark.parametrize("term", ["I(t^2)", "log(t + 1)", "pmax(t - 3, 0)"])
def test_a_column_seen_at_many_times_is_known_between_them(term):
    data = scheduled(range(5), np.sin, n=400)
    data["t"] = np.random.default_rng(1).uniform(0, 8, len(data))
    data["made"] = TERMS[term](data)
    typed, made = fit(f"y ~ t + {term}", data), fit("y ~ t + made", data)
    assert_allclose(*(estimates(model.means({"t": [1, 3, 6.5]})) for model in (typed, made)), atol=1e-5)
    assert_allclose(*(estimates(model.slopes({"t": [1, 6.5]})) for model in (typed, made)), atol=1e-3)


def test_a_saved_tree_follows_time_as_before():
    data = bent([0, 3, 12, 24], 3).assign(phase=lambda d: np.where(d["t"] == 12, "on", "off"))
    tree = grow(data, "y ~ t + after + phase", "age")
    tree.save("tree.json")
    pd.testing.assert_frame_equal(*(one.means(by="t").to_frame() for one in (tree, load("tree.json"))))


def test_the_guesses_of_version_2_files_are_corrected_or_warned_of():
    """Release 0.2.0 saved these trees, of the same data as above."""
    folder = Path(__file__).parents[1] / "reference" / "version2"
    hinge = load(folder / "hinge.json")
    assert_allclose(estimates(hinge.slopes({"t": [9, 24]})), hinge.coef()[["t", "after"]].sum(axis=1).item())
    exposed = load(folder / "exposure.json").contrasts("t", {"t": [1, 12]}, scale="original")
    assert_allclose(estimates(exposed), 1, atol=0.05)
    with pytest.warns(LongCARTWarning, match="does not say whether 'after' follows 't'") as caught:
        load(folder / "two-values.json").means(by="t")
    assert len(caught) == 1  # The file shows that the arm does not.
    refitted = load(folder / "two-values.json").refit(bent([0, 6, 24], 6))
    assert_allclose(estimates(refitted.means(by="t")), [10, 4, 5.8], atol=0.2)


@despite_dropout
def test_a_column_that_nearly_follows_time_is_warned_of():
    pbc = load_pbcseq().assign(
        square=lambda d: (d["years"] ** 2).round(2), years=lambda d: d["years"].round(2)
    )
    pbc["period"] = np.where(pbc["years"] + np.sin(pbc["id"]) / 4 > 3, "late", "early")
    for column in ("square", "period"):
        model = lmm(f"log(bili) ~ years + {column}", pbc, group="id", time="years")
        for question in (
            model.slopes,
            model.plot_profiles,
            lambda m=model: m.contrasts("years", {"years": [0, 9]}),
        ):
            with pytest.warns(LongCARTWarning, match=f"'{column}' changes with 'years'"):
                question()
        with pytest.warns(LongCARTWarning, match="may describe nobody"):
            model.means({"years": 0})


@pytest.mark.parametrize(
    ("formula", "question", "message"),
    [
        ("t + post * arm", lambda m: m.means(by=["post", "arm"]), "'t' is never as it was set here"),
        ("(post + since) * arm", lambda m: m.contrasts("arm"), "no time was chosen"),
        ("(post + since) * arm", lambda m: m.contrasts("arm", {"since": 6}), "'post'"),
        ("factor(t) + treated", lambda m: m.means({"t": 0}), "'treated' is never as it was set here"),
        ("centred + square", lambda m: m.contrasts("centred"), "'square' goes with"),
        ("t * (low + high)", lambda m: m.slopes(by="low"), "'high' is never as it was set here"),
        ("t + low + high", lambda m: m.means({"t": 0}), "indicators of one variable"),
    ],
)
def test_a_combination_that_cannot_occur_is_warned_of(formula, question, message):
    data = scheduled([0, 2, 3, 5, 8]).eval("centred = t - 4").eval("square = centred**2")
    data = data.assign(post=1 * (data["t"] > 0), since=(data["t"] - 2).clip(0))
    data = data.assign(treated=data["post"] * data["arm"], low=data["id"] % 3 == 1, high=data["id"] % 3 == 2)
    with pytest.warns(LongCARTWarning, match=message):
        question(fit(f"y ~ {formula}", data))


def test_ordinary_adjusted_effects_are_not_warned_of():
    data = (
        scheduled([0, 2, 3, 5, 8]).eval("low = id % 3 == 1").eval("high = id % 3 == 2").eval("post = t > 0")
    )
    model = fit("y ~ t + post + low + high", data)
    assert_allclose(estimates(model.contrasts("low")), model.params["low[T.True]"])
    assert_allclose(estimates(model.contrasts("post")), model.params["post[T.True]"])


def test_a_slope_through_a_column_that_follows_time():
    data = bent([0, 3, 6, 12, 24], 3)
    model = fit("y ~ after", data)
    assert_allclose(estimates(model.slopes({"t": 9})), model.params["after"])


def test_a_value_that_the_subgroup_excludes_is_warned_of():
    data = scheduled(range(3)).eval("y = y + t * (age > 45)")
    tree = grow(data, "y ~ t + age", "age")
    with pytest.warns(LongCARTWarning, match="Nobody in node 3 has age = 35"):
        tree.means({"age": 35})
    assert len(estimates(tree.slopes())) == 2


@pytest.mark.parametrize("term", ["rounded", "round(years, 1)", "years + I(rounded^2)", "floor(years)"])
@pytest.mark.filterwarnings("ignore::longcart.LongCARTWarning")
def test_a_slope_through_a_rounded_time_is_warned_of(term):
    pbc = longcart.datasets.load_pbcseq().assign(rounded=lambda d: d["years"].round(1))
    model = quietly(longcart.lmm, f"log(bili) ~ {term} + (years | id)", pbc, time="years")
    with pytest.warns(longcart.LongCARTWarning, match="only in steps"):
        model.slopes({"years": [1, 2, 5]})


def test_a_product_with_alternating_arms_is_found_in_a_large_cohort():
    data = pd.DataFrame({"id": np.repeat(np.arange(1500), 4), "t": np.tile([0.0, 6, 12, 24], 1500)})
    data = data.assign(arm=data["id"] % 2, y=np.random.default_rng(0).normal(size=len(data)))
    fit = lmm("y ~ t + arm + product", data.assign(product=data["t"] * data["arm"]), group="id", time="t")
    with pytest.warns(LongCARTWarning, match="'product' goes with"):
        fit.contrasts("arm", {"t": 12})


def test_names_may_come_from_an_iterator_or_twice():
    fit = lmm("y ~ t * arm", multicentre(n=80), group="id")
    assert len(fit.means(by=iter(["arm"])).to_frame()) == 2
    once, twice = (fit.contrasts(of, {"t": [0, 3]}).to_frame() for of in ("t", ["t", "time"]))
    pd.testing.assert_frame_equal(once, twice)
