"""What the tables and summaries say."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from longcart import LongCARTError, longcart
from longcart.report import numbers, tables
from longcart.report.layout import wrap
from tests.cohorts import clinic, grow, quietly, staircase

DATA = clinic()
FIT = grow(DATA)


def cells(table, first):
    """The cells of the first printed row that starts with this text, across all panels."""
    rows = (re.search(rf"(?m)^ *{re.escape(first)}.*", panel) for panel in table.to_text().split("\n\n"))
    return [cell for row in rows if row for cell in re.split(r"\s{2,}", row[0].strip())[1:]]


def test_printing_a_tree():
    a, b = FIT.coef().loc[5]
    assert repr(FIT).splitlines()[:6:5] == [
        "LongCART tree for y ~ t: 4 subgroups, 240 subjects, 960 rows",
        f"|   |   [5] age > 50 (n = 66): y = {a:.4g} + {b:#.4g} t",
    ]


def test_the_summary_reads_in_order_and_its_call_repeats_the_fit():
    text = " ".join(FIT.summary().to_text().split())
    parts = ["Call:", "Used: 240 subjects, 960 rows", "Dropped: none", "Ordinal variables: grade", "Splits"]
    parts += ["Node 4: sex = f and age ≤ 50", "Fixed effect", "Residual", f"Log-likelihood: {FIT.llf:.2f}"]
    parts += [
        f"AIC: {FIT.aic:.2f}",
        f"γ_T: {FIT.gamma:.2f}",
        "on 12 df",
        "ignore that the data chose the tree",
    ]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    call = text.split("Call: ")[1].split(" Used:")[0]
    assert eval(call, {"longcart": longcart, "data": DATA}).nodes.equals(FIT.nodes)


def test_coefficients():
    models = [FIT.model(node) for node in (1, 4, 5, 6, 7)]
    table = FIT.table("coefficients", digits=3, level=0.9)
    assert cells(table, "Intercept") == [f"{m.params['Intercept']:.3f}" for m in models]
    assert cells(table, "90% CI") == ["({:.3f}, {:.3f})".format(*m.conf_int(0.1).iloc[0]) for m in models]
    assert cells(table, "p ") == ["<0.001"] * 5
    assert cells(table, "Var(Intercept)") == [f"{m.cov_re.iloc[0, 0]:.3f}" for m in models]
    assert cells(table, "Residual variance") == [f"{m.scale:.3f}" for m in models]
    assert cells(table, "Observations") == [str(m.nobs) for m in models]
    starred = FIT.table(spread="se", stars=True)
    assert cells(starred, "SE") == [f"({m.bse['Intercept']:.2f})" for m in models]
    assert [cell.count("*") for cell in cells(starred, "t ")] == [3, 0, 3, 3, 3]
    assert table.to_frame().query("term == 't'")["estimate"].tolist() == [m.params["t"] for m in models]


def test_baseline():
    data = DATA.assign(weight=DATA["id"].mask(DATA["id"] % 7 == 0) % 13)
    fit = grow(data, patvars=["age", "sex", "site", "weight"])
    people = data.groupby("id").first()
    groups = [people, *(rows for _, rows in people.groupby(fit.subgroups))]
    table = fit.table("baseline")
    assert cells(table, "weight, mean (SD)") == [
        f"{g['weight'].mean():.2f} ({g['weight'].std():.2f})" for g in groups
    ]
    assert cells(table, "Missing") == [str(g["weight"].isna().sum()) for g in groups]
    assert cells(table, "east") == [
        f"{(east := g['site'] == 'east').sum()} ({100 * east.mean():.1f})" for g in groups
    ]
    assert_allclose(table.to_frame().iloc[1, 3:].astype(float), [g["age"].mean() for g in groups])


def test_splits_tests_and_comparison():
    assert FIT.table("splits").to_frame()["right"].tolist() == [
        "sex = m",
        "age > 50",
        "site in {north, west}",
    ]
    tests = FIT.table("tests").to_frame().set_index(["node", "variable"])
    for node in FIT.nodes.index:
        assert_allclose(tests.loc[node, "pvalue_adj"], FIT.tests(node).variables["pvalue_adj"])
    assert cells(FIT.table("comparison"), "AIC") == [f"{FIT.model(1).aic:.2f}", f"{FIT.aic:.2f}"]


def test_rules_are_simplified():
    data = staircase(3, name="age")
    data["age"] = data["age"].map({0.5: 40, 1.5: 55, 2.5: 70})
    assert re.findall(r"\d  +(.*age.*?)  ", grow(data, patvars="age").table("subgroups").to_text()) == [
        "age ≤ 40",
        "40 < age ≤ 55",
        "age > 55",
    ]
    data["age"] = pd.Categorical(data["age"], ordered=True).rename_categories(["I", "II", "III"])
    assert grow(data, patvars="age").table("subgroups").to_frame()["rule"].tolist() == [
        "age = I",
        "age = II",
        "age = III",
    ]


@pytest.mark.parametrize("kind", tables.KINDS)
def test_labels_and_caption(kind):
    fit = grow(DATA.rename(columns={"t": "week"}), "log(y) ~ week + week:arm", time="week", test="robust")
    labels = {"age": "Age (years)", "sex": "Sex", "week": "Week", "arm": "Arm"}
    table = fit.table(kind, labels=labels, caption="Table 2")
    assert table.to_text().startswith("Table 2\n")
    assert not re.search(r"\b(age|sex|week|arm)\b", table.to_text() + table.to_frame().to_csv())


def test_small_slopes_keep_their_digits():
    fit = grow(DATA.assign(t=25_000 * DATA["t"]))
    assert "+ 0.0000406 t" in fit.table("subgroups").to_text()
    assert cells(fit.table(spread="se"), "t ")[2] == "0.0000406"


def test_decimals_line_up():
    lines = FIT.table("comparison").to_text().splitlines()
    assert len({line.rindex(".") for line in lines if re.search(r"\d\.\d+$", line)}) == 1


@pytest.mark.parametrize("kind", ["coefficients", "subgroups", "splits", "baseline"])
def test_twelve_leaves_fit_a_page(kind):
    fit = quietly(grow, staircase(12), "y ~ t + (t | id)", "x")
    lines = fit.table(kind, stars=True).to_text().splitlines()
    assert fit.n_leaves == 12
    assert max(map(len, lines)) <= 100
    assert len(lines) <= 45 + fit.n_leaves  # Each rule has a line of its own.
    assert r"\begin{table}" in fit.table(kind).to_latex()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (numbers.fixed(1.2, 2), "1.20"),
        (numbers.fixed(-0.001, 2), "0.00"),
        (numbers.fixed(np.nan, 2), "–"),
        (numbers.pvalue(0.00099), "<0.001"),
        (numbers.pvalue(0.0304), "0.030"),
        (numbers.exact_pvalue(1.46e-28), "1.46e-28"),
        (numbers.short(11552.311), "11552"),
        (numbers.short(0.00004), "0.00004000"),
    ],
)
def test_numbers(text, expected):
    assert text == expected


@given(st.text("ab_ =≤", max_size=80), st.integers(1, 30))
def test_wrapping_loses_nothing(text, width):
    lines = wrap(text, width)
    assert "".join(lines).replace(" ", "") == text.replace(" ", "")
    assert max(map(len, lines)) <= width


@pytest.mark.parametrize(
    "bad", [{"kind": "coef"}, {"digits": -1}, {"level": 95}, {"labels": ["a"]}, {"spread": "sd"}]
)
def test_bad_arguments(bad):
    with pytest.raises(LongCARTError, match=f"^{next(iter(bad))} must"):
        FIT.table(**bad)


def test_table_1_takes_further_columns_medians_and_differences():
    data = DATA.assign(smoker=DATA["id"] % 3 == 0)
    fit, people = FIT.prune(n_leaves=2), data.groupby("id").first()
    table = fit.table("baseline", columns=["y", "smoker"], data=data, median=True, one_row=True, smd=True)
    groups = [people, *(rows for _, rows in people.groupby(fit.subgroups))]

    def smd(name, ddof):
        a, b = (group[name] for group in groups[1:])
        return f"{abs(a.mean() - b.mean()) / np.sqrt((a.var(ddof=ddof) + b.var(ddof=ddof)) / 2):.2f}"

    quartiles = ["{:.2f} ({:.2f}, {:.2f})".format(*g["y"].quantile([0.5, 0.25, 0.75])) for g in groups]
    assert cells(table, "y at the first visit") == [*quartiles, smd("y", 1)]
    smokers = [f"{g['smoker'].sum()} ({100 * g['smoker'].mean():.1f})" for g in groups]
    assert cells(table, "smoker") == [*smokers, smd("smoker", 0)]
    with pytest.raises(LongCARTError, match="data="):
        fit.table("baseline", columns="smoker")


def test_labels_name_levels_and_subgroups_but_frames_keep_their_names():
    fit = grow(DATA, "y ~ factor(t) * arm")
    labels = {"t": "Week", "arm": {"placebo": "Dummy"}, "sex=f": "Women", 4: "Young women"}
    text = fit.table(labels=labels).to_text()
    assert "Week 2 × Dummy" in text
    assert "Young women: sex = Women and" in text
    assert "factor(t)[T.2]:arm[T.placebo]" in fit.coef()


def test_levels_with_commas_are_quoted_in_rules():
    fit = grow(DATA.assign(site=DATA["site"].replace("east", "east, upper")))
    assert "site: “east, upper” or “south”" in repr(fit)
    assert fit.nodes.loc[6, "rule"].endswith('site in {"east, upper", "south"}')


def test_an_honest_table_does_not_claim_the_whole_cohort():
    assert "whole cohort" not in grow(DATA, honest=0.5, seed=1).table("baseline").to_text()
