"""A focus that is a contrast, and every focus in words."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from tests.cohorts import correlated, quietly
from tests.remedies.following import says

DATA = correlated(seed=3, n=400).assign(
    month=lambda d: np.array([2, 3, 5, 8])[d["t"]],
    group=lambda d: np.array(["placebo", "drug"])[d["arm"]],
    y=lambda d: d["y"] + 1.2 * d["t"] * d["arm"] * (d["x"] > 0.5),
    y0=lambda d: 1e6 * (d["id"] % 7),
)
MMRM = "y ~ y0 + factor(month) * group + us(month | id)"


def tree(formula=MMRM, data=DATA, **options):
    options = {"focus": "group", "focus_at": {"month": 8}, "patvars": "x", "maxdepth": 1, **options}
    return longcart.longcart(formula, data, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "C(month, contr.sum) * C(group, contr.helmert)",
        "relevel(factor(month), '8') * relevel(group, 'placebo')",
        "0 + factor(month):group",
        "factor(month) + factor(month):group",
        "poly(month, 3) * group",
    ],
)
@pytest.mark.parametrize(("focus", "at"), [("group", 8), ("group", [5, 8]), ("month:group", [2, 8])])
def test_the_tree_is_the_same_under_any_coding(terms, focus, at):
    options = {"focus": focus, "focus_at": {"month": at}}
    expected, found = tree(**options), tree(f"y ~ {terms} + y0 + us(month | id)", **options)
    assert expected.n_leaves == 2
    columns = ["n_subjects", "cutoff", "pvalue", "improvement"]
    assert_allclose(found.nodes[columns].astype(float), expected.nodes[columns].astype(float), rtol=1e-5)
    if "relevel" in terms:  # The effects are printed against the reference that the formula chose.
        expected = tree(data=DATA.assign(group=pd.Categorical(DATA["group"], ["placebo", "drug"])), **options)
    assert repr(found).splitlines()[2:] == repr(expected).splitlines()[2:]
    assert ("drug vs placebo" in repr(found)) == ("relevel" in terms)


def test_it_is_the_focus_on_the_coefficient_that_is_that_contrast():
    with says("lies inside a higher term, so it is the effect at month = 8"):
        plain = tree("y ~ y0 + relevel(factor(month), '8') * group + us(month | id)", focus_at=None)
    pd.testing.assert_frame_equal(tree().tests().variables, plain.tests().variables, rtol=1e-5)
    assert "at month 8" in repr(plain)


def test_a_line_has_only_two_independent_contrasts():
    line = "y ~ month * group + us(month | id)"
    everywhere, terms = (
        tree(line, focus_at={"month": [2, 3, 5, 8]}),
        tree(line, focus="group + month:group", focus_at=None),
    )
    pd.testing.assert_frame_equal(everywhere.tests().variables, terms.tests().variables, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"focus": "group + month:group", "focus_at": None}])
def test_the_tree_prints_the_contrast_itself(options):
    fit = tree(**options)
    for row in fit.contrasts("group", {"month": 8}).to_frame().itertuples():
        shown = f"{row.estimate:.2f} ({row.conf_low:.2f}, {row.conf_high:.2f})"
        assert f"placebo vs drug at month 8: {shown}".replace("-", "−") in repr(fit)


@pytest.mark.parametrize(
    ("formula", "focus", "at", "words"),
    [
        (MMRM, "group", {"month": 8}, "the effect of Arm at month 8"),
        (MMRM, "group", {"month": [5, 8]}, "the effect of Arm at month 5 and 8"),
        (MMRM, "month:group", {"month": [2, 8]}, "the effect of Arm on the change from month 2 to month 8"),
        (MMRM, "month", {"month": [2, 8]}, "the change from month 2 to month 8"),
        (MMRM, "month:group", None, "how the effect of Arm changes after month 2"),
        (MMRM, "group + month:group", None, "the effect of Arm at every month"),
        (MMRM, "group", None, "the effect of Arm at month 2"),
        ("y ~ month * group + (1 | id)", "month:group", None, "how the effect of Arm changes with month"),
        ("y ~ month + (1 | id)", "month", None, "the change with month"),
    ],
)
def test_every_focus_is_put_in_words(formula, focus, at, words):
    assert words in quietly(tree, formula, focus=focus, focus_at=at).methods(labels={"group": "Arm"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"focus": None}, "Name that too"),
        ({"focus_at": 8}, "must be a dict"),
        ({"focus_at": {"month": 7}}, "not one of its levels"),
        ({"focus": "month:group"}, "at least two values"),
        ({"focus": "group + month:group"}, "one variable"),
        ({"focus": "dose"}, "not a variable of"),
        ({"data": DATA.query("month < 8 or arm == 0")}, "Not even the whole cohort"),
        ({"formula": "y ~ factor(month) + us(month | id)", "shared": "group"}, "not in shared"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(options, message):
    with pytest.raises(longcart.LongCARTError, match=message):
        quietly(tree, **options)
