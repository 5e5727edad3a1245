"""A level that the fit's rows lack, and a label that is missing, mean the same in every later row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTError, glmm
from tests.cohorts import clinic, grow
from tests.remedies.following import model, says

DATA = clinic(n=60).assign(
    x=lambda d: np.array([0.5, 2.5, 3.5])[np.arange(len(d)) % 3],
    g=lambda d: np.array(["a", "b"])[d["id"] % 2],
)
NEW = pd.DataFrame({"x": [0.5, 1.5, 2.5, 3.5]})


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("cut(x, c(0, 1, 2, 3, 4), labels=FALSE)", "ceiling(x)"),
        ("I(cut(x, c(0, 1, 2, 3, 4), ordered_result=TRUE) > '(0,1]')", "I(x > 1)"),
        ("I(ordered(x, levels=c(0.5, 1.5, 2.5, 3.5)) > 0.5)", "I(x > 1)"),
        ("I(ordered(x, levels=c(0.5, 1.5, 2.5, 3.5)) <= 1.5)", "I(x < 2)"),
        ("cut(x, seq(to=4, by=2, length.out=3))", "I(x > 2)"),
        ("cut(x, seq(to=4, length.out=5), labels=FALSE)", "ceiling(x)"),
    ],
)
def test_an_empty_interval_or_level_keeps_its_place(term, plain):
    found, expected = model(f"y ~ {term}", DATA), model(f"y ~ {plain}", DATA)
    assert_allclose(found.params, expected.params)
    assert_allclose(found.predict(NEW), expected.predict(NEW))


def test_na_beside_labels_is_no_label():
    with pytest.raises(LongCARTError, match="undefined"):
        model("y ~ ifelse(x > 3, NA, g)", DATA)
    with pytest.raises(LongCARTError, match="undefined"):
        glmm("ifelse(x > 3, NA, g) ~ t", DATA, group="id", family="binomial")


def test_synonyms_read_labels_alike():
    data = DATA.assign(score=(DATA["id"] % 5).astype(str))
    assert model("y ~ as.double(score)", data).llf == model("y ~ as.numeric(score)", data).llf
    assert model("y ~ np.isin(score, ['1', '2'])", data).llf == model("y ~ score.isin(['1', '2'])", data).llf
    with says("fitted with the levels"):
        model("y ~ np.equal(g, 'a')", DATA).predict({"g": ["A"]})


def test_an_error_blames_the_right_thing():
    with pytest.raises(LongCARTError) as raised:
        model("y ~ log(acute)", DATA.assign(acute=DATA["x"] - 0.5))
    assert "log(x + 1)" in str(raised.value) and "breaks" not in str(raised.value)


def test_a_refit_reads_its_columns_as_the_fit_did():
    data = DATA.assign(score=(np.arange(len(DATA)) % 5).astype(str))
    tree = grow(data, "as.numeric(score) ~ t", patvars="g", maxdepth=0)
    assert tree.refit(data).llf == pytest.approx(tree.llf)

    order = ["pre", "early", "late", "end"]
    visit = pd.Categorical.from_codes(DATA.groupby("id").cumcount() % 4, order, ordered=True)
    data = DATA.assign(visit=visit)
    refitted = grow(data, "y ~ visit", patvars="g", maxdepth=0, vcov="robust", time="visit").refit(data)
    assert refitted.contrasts("visit", method="consecutive").to_frame()["visit"].iloc[0] == "early - pre"


def test_an_id_that_no_row_has_is_no_subject():
    ids = pd.Categorical("p" + DATA["id"].astype(str)).add_categories(["NA", "Total"])
    assert model("y ~ t", DATA.assign(id=ids)).n_subjects == DATA["id"].nunique()


def test_a_position_counts_a_categoricals_empty_levels_as_r_does():
    dose = pd.Categorical.from_codes(1 + DATA["id"] % 3, ["none", "placebo", "low", "high"])
    found = model("y ~ relevel(dose, ref=3)", DATA.assign(dose=dose))
    assert [name.partition("[T.")[2] for name in found.params.index[1:]] == ["placebo]", "high]"]
    numbered = DATA.assign(dose=dose.rename_categories([0, 5, 10, 20]))
    with says("add a column with x.cat.codes + 1"):
        model("y ~ as.numeric(dose)", numbered)
