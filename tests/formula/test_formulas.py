"""Formulas as R users type them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, instability_test, lmm, longcart
from longcart._common import limits
from longcart.formula import transforms
from tests.cohorts import clinic, grow

DATA = clinic(n=60)
KNOT = 1.5


def fit(formula, data=DATA):
    return lmm(formula, data, group="id")


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(t^2)", DATA["t"] ** 2),
        ("I(t**2)", DATA["t"] ** 2),
        ("{t^2}", DATA["t"] ** 2),
        ("I(t^2 + 1)", DATA["t"] ** 2 + 1),
        ("I(2*t^2)", 2 * DATA["t"] ** 2),
        ("I(-t^2)", -(DATA["t"] ** 2)),
        ("I(2^-t)", 0.5 ** DATA["t"]),
        ("I(age^12)", DATA["age"] ** 12.0),
        ("log(t^2 + 1)", np.log(DATA["t"] ** 2 + 1)),
        ("sqrt(dose)", DATA["dose"] ** 0.5),
        ("np.log(dose)", np.log(DATA["dose"])),
        ("log(dose, 2)", np.log2(DATA["dose"])),
        ("I(t >= 2 | age <= 30)", (DATA["t"] >= 2) | (DATA["age"] <= 30)),
        ("I(!(t != 1))", DATA["t"] == 1),
        ("I(age // 10 + age %/% 7)", DATA["age"] // 10 + DATA["age"] // 7),
        ("I(age %% 7)", DATA["age"] % 7),
        ("pmax(t - KNOT, 0)", (DATA["t"] - KNOT).clip(0)),
        ("doubled(dose)", 2 * DATA["dose"]),
        ("center(dose)", DATA["dose"] - DATA["dose"].mean()),
        ("scale(dose)", (DATA["dose"] - DATA["dose"].mean()) / DATA["dose"].std()),
        ("I(dose - mean(dose))", DATA["dose"] - DATA["dose"].mean()),
        ("I(dose - dose.mean())", DATA["dose"] - DATA["dose"].mean()),
        ("I(t > 1 & age < 50)", (DATA["t"] > 1) & (DATA["age"] < 50)),
        ("I(site %in% c('east', 'west'))", DATA["site"].isin(["east", "west"])),
        ("ifelse(sex == 'f', dose, 0)", DATA["dose"] * (DATA["sex"] == "f")),
        ("I(~(sex == 'f') * dose)", DATA["dose"] * (DATA["sex"] != "f")),
        ("I(2 * age % 7)", 2 * DATA["age"] % 7),
        ("I(0 < t < 3)", DATA["t"].isin([1, 2])),
        ("np.max([t, dose], axis=0)", np.maximum(DATA["t"], DATA["dose"])),
        ("t:dose", DATA["t"] * DATA["dose"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_term_equals_its_column_and_is_learnt_once(term, values):
    data = DATA.assign(made=values.astype(float))
    typed, plain = fit(f"y ~ t + {term}"), fit("y ~ t + made", data)
    assert_allclose(typed.params, plain.params, rtol=1e-8)
    assert_allclose(typed.predict(DATA.iloc[[6]]), plain.predict().iloc[[6]], rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ 1", ["Intercept"]),
        ("y ~ 0 + t", ["t"]),
        ("y ~ t - 1", ["t"]),
        ("y ~ (1 | id) - 1 + t", ["t"]),
        ("y ~ (1 | id)", ["Intercept"]),
        ("y ~ (t + dose)^2", ["Intercept", "t", "dose", "t:dose"]),
        ("y ~ t * sex", ["Intercept", "t", "sex[T.m]", "t:sex[T.m]"]),
        ("y ~ 0 + sex + sex:t", ["sex[f]", "sex[m]", "sex[f]:t", "sex[m]:t"]),
        ("y ~ sex / t", ["Intercept", "sex[T.m]", "sex[f]:t", "sex[m]:t"]),
        ("y ~ C(sex, contr.sum)", ["Intercept", "C(sex, contr.sum)[S.f]"]),
        ("y ~ C(sex, Treatment('m'))", ["Intercept", "C(sex, Treatment('m'))[T.f]"]),
        ("y ~ relevel(sex, ref='m')", ["Intercept", "relevel(sex, ref='m')[T.f]"]),
        ("y ~ C(sex, Treatment)", ["Intercept", "C(sex, Treatment)[T.m]"]),
        ("y ~ C(sex, Treatment(1))", ["Intercept", "C(sex, Treatment(1))[T.f]"]),
        ("y ~ C(sex, Sum(omit='f'))", ["Intercept", "C(sex, Sum(omit='f'))[S.m]"]),
        ("y ~ cut(t, c(-Inf, 1, 3))", ["Intercept", "cut(t, c(-Inf, 1, 3))[T.(1,3]]"]),
        ("y ~ grade", ["Intercept", "grade[T.mid]", "grade[T.high]"]),
    ],
)
def test_terms(formula, terms):
    assert fit(formula).params.index.tolist() == terms


@pytest.mark.parametrize(
    "term", ["factor(t)", "as.factor(t)", "C(t)", "C(t, Sum)", "poly(t, 3)", "ns(t, 3)", "bs(t, 3)"]
)
def test_saturated_curves_pass_through_the_means(term):
    assert_allclose(fit(f"y ~ {term}").predict(DATA[2:4]), DATA.groupby("t")["y"].mean()[2:])


def test_offset():
    with_offset, moved = fit("y ~ t + offset(2 * dose)"), fit("I(y - 2 * dose) ~ t")
    assert with_offset.llf == pytest.approx(moved.llf)
    assert_allclose(with_offset.predict(DATA), moved.predict(DATA) + 2 * DATA["dose"])
    assert_allclose(with_offset.resid, moved.resid, atol=1e-10)


def test_transforms_are_shared_by_every_node():
    data = clinic()
    tree = grow(data, "y ~ t + center(age)")
    made = grow(data.assign(centred=data["age"] - data["age"].mean()), "y ~ t + centred")
    assert_allclose(tree.coef(), made.coef())


@pytest.mark.parametrize(
    "name",
    [
        "alk.phos",
        "class",
        "C",
        "exp",
        "lambda",
        "T",
        "âge",
        "剂量",
        "`my dose`",
        "Q('my dose')",
        "`2-h (mg/dl)`",
        "`a|b~c`",
    ],
)
def test_awkward_column_names(name):
    data = DATA.rename(columns={"dose": name.strip("`").removeprefix("Q('").removesuffix("')")})
    model = fit(f"y ~ {name} + exp({name}):C(sex) + (0 + log({name}) | id)", data)
    expected = fit("y ~ dose + exp(dose):C(sex) + (0 + log(dose) | id)")
    assert_allclose(model.predict(data), expected.predict())
    assert fit(f"log({name}) ~ t", data).llf == fit("log(dose) ~ t").llf


CALLS = {
    "lmm": lambda formula: lmm(formula, DATA, group="id"),
    "longcart": lambda formula: longcart(formula, DATA, group="id", patvars="age"),
    "instability_test": lambda formula: instability_test(formula, DATA, group="id", patvars="age"),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t + t^2", r"Write I\(t\^2\)"),
        ("y ~ t + t*t", r"Write I\(t\^2\)"),
        ("y ~ t + t:t", r"Write I\(t\^2\)"),
        ("y ~ factor(sex, label=1)", "unexpected keyword argument 'label'"),
        ("y ~ " + ":".join(f"I(age > {k})" for k in range(30, 40)), "the limit is 200"),
        ("y ~ " + " + ".join(f"I(t^{k})" for k in range(1000)), "the limit is"),
        ("y ~ " + "I(" * 1000 + "t" + ")" * 1000, "the limit is"),
        ("y ~ I(t %in% 1:1e12)", "a sequence must have"),
        ("y ~ np.power(dose.astype('O'), 10^30)", "needs numbers"),
        ("y ~ t + (0 + factor(t) | id)", "told from the random effects"),
        ("y ~ t + t**2", r"Write I\(t\^2\)"),
        ("y ~ t + (t + log(dose)^3 | id)", r"Write I\(log\(dose\)\^3\)"),
        ("y ~ log(t)", r"log\(t\) is infinite or undefined in 60 rows \(e.g. where t is 0\)"),
        ("log(t) ~ dose", "infinite or undefined"),
        ("y ~ sqrt(t - 1)", "infinite or undefined"),
        ("y ~ dosse", "Did you mean 'dose'"),
        ("y ~ log(Dose)", "Did you mean 'dose'"),
        ("y ~ sqr(dose)", "Did you mean 'sqrt'"),
        ("y ~ t + (1 | sex/site/id)", "at most one column of sites"),
        ("y ~ t + (1 | id) + (t | site)", "more than a random intercept"),
        ("y ~ t + (1 | site)", "grouped by 'site' but group='id'"),
        ("y ~ t + (1 | id) + (t | id)", "twice"),
        ("y ~ t | id | age", "outside parentheses"),
        ("~ t", "has no response"),
        ("t + dose", "has no response"),
        ("y ~ .", "Name each term"),
        ("y ~ t / 12", "put arithmetic in I"),
        ("y ~ t +", "Cannot read"),
        ("y ~ t + -1:-1", "Cannot read"),
        ("y ~ my dose", "backticks"),
        ("y ~ log(dose", "not closed"),
        ("y ~ 0", "no coefficients"),
        ("y ~ y + t", "both sides"),
        ("sex ~ t", "must be numeric"),
        ("y ~ log(sex)", "'sex' holds categories"),
        ("y ~ poly(t, 4)", "number of distinct values"),
        ("y ~ t:offset(dose)", "a term of its own"),
        ("y ~ C(sex, Treatment('male'))", "do not suit its levels"),
        ("y ~ C(dose)", "240 levels.* the limit is 200"),
        ("y ~ bs(dose, 10^9)", "the limit is 200"),
        ("y ~ C(id) * C(t) * site", "the limit is 200"),
        ("y ~ t + (poly(dose, 10) | id)", "11 random effects.* the limit is 10"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_formulas(call, formula, message):
    with pytest.raises(LongCARTError, match=message):
        CALLS[call](formula)


def test_the_subject_must_be_named():
    with pytest.raises(LongCARTError, match="pass group="):
        lmm("y ~ t", DATA)


def test_the_callers_local_variables_are_seen_and_then_kept():
    shift, weights = 2, DATA["dose"].to_numpy()  # noqa: F841
    model = lmm("y ~ I((t - shift)^2) + weights", DATA, group="id")
    shift = 100  # noqa: F841
    expected = fit("y ~ I((t - 2)^2) + dose").predict()
    assert_allclose(model.predict(DATA.assign(weights=DATA["dose"])), expected)


@pytest.mark.parametrize("across", [lambda x: x - x.mean(), lambda x: x - x.min(), lambda x: x / x.max()])
def test_an_own_function_that_looks_across_rows_is_warned_of(across):
    with pytest.warns(LongCARTWarning, match="depends on the other rows"):
        lmm("y ~ across(t)", DATA, group="id")


@pytest.mark.parametrize(
    ("term", "base"), [("relevel(factor(t), ref=2)", 2), ("C(t + 1, contr.treatment(4))", 4)]
)
def test_a_number_that_r_would_read_otherwise_is_warned_of(term, base):
    with pytest.warns(LongCARTWarning, match="R would"):
        assert f"{term}[T.{base}]" not in fit(f"y ~ {term}").params


def test_a_high_power_of_a_few_terms():
    data = DATA.assign(
        **{f"x{k}": row for k, row in enumerate(np.random.default_rng(0).normal(size=(7, 240)))}
    )
    assert len(fit("y ~ (x0 + x1 + x2 + x3 + x4 + x5 + x6)^6", data).params) == 127


def test_a_spline_too_large_for_memory_is_refused_first(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10**5)
    monkeypatch.setitem(transforms.TRANSFORMS, "bs", None)
    with pytest.raises(LongCARTError, match="191 columns on 240 rows needs about"):
        fit("y ~ bs(dose, df=191)")


def test_a_factor_of_ids_on_a_million_rows_is_refused_in_little_memory():
    n = 1_000_000
    data = pd.DataFrame({"id": np.arange(n) // 5, "y": np.random.default_rng(0).normal(size=n)})
    tracemalloc.start()
    try:
        with pytest.raises(LongCARTError, match="200,000 levels"):
            fit("y ~ C(id)", data)
        assert tracemalloc.get_traced_memory()[1] < 200e6  # The matrix would take 1.6 TB.
    finally:
        tracemalloc.stop()
