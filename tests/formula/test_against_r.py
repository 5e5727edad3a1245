"""Each formula of reference/formulas.txt agrees with R, differs as the manual says, or is refused."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from longcart import LongCARTError, LongCARTWarning, glmm, lmm, load, longcart
from tests.cohorts import quietly

ROOT = Path(__file__).parents[2]
R = json.loads((ROOT / "tests/reference/formulas.json").read_text())
LINES = (ROOT / "tests/reference/formulas.txt").read_text().splitlines()
DATA = pd.DataFrame(R["data"])


def fit(formula):
    return quietly(lmm, formula, DATA, group=None if "| site" in formula else "id")


def same_columns(model, r):
    rows = model._record.source.rows
    ours = np.column_stack([rows.matrices.x @ np.sin(rows.index + 1), (rows.matrices.x**2).sum(axis=1)])
    close = np.isclose(ours[:, None], np.column_stack([r["probe"], r["squares"]]), 1e-8, 1e-8).all(axis=2)
    return len(ours) == len(r["columns"]) and close.any(axis=0).all() and close.any(axis=1).all()


@pytest.mark.parametrize(("line", "r"), list(zip(LINES, R["fits"], strict=True)), ids=LINES)
def test_formula(line, r):
    verdict, _, detail = line.partition("  # ")[2].partition(": ")
    if verdict == "refused":
        with pytest.raises(LongCARTError, match=detail):
            fit(r["formula"])
        return
    model = fit(r["formula"])
    assert same_columns(model, r) == (verdict != "differs")
    if verdict == "differs":
        assert detail in (ROOT / "docs/formulas.md").read_text("utf-8").partition("## Differences from R")[2]
    else:
        assert model.nobs == r["nobs"]
        assert model.llf == pytest.approx(r["loglik"], abs=1e-5)
        alone = DATA.loc[model.predict().index[[-1]]]
        assert model.predict(alone).item() == pytest.approx(model.predict().iloc[-1], rel=1e-9)
        if "gap" in line:
            assert model.predict(DATA).dropna().index.equals(model.predict().index)


def test_the_numbers_of_a_factor_are_warned_of_where_r_would_take_its_codes():
    for formula, data in (("factor(dose)", DATA), ("dose", DATA.astype({"dose": "category"}))):
        with pytest.warns(LongCARTWarning, match="where R gives its codes"):
            lmm(f"y ~ as.numeric({formula})", data, group="id")
    for formula in ("as.character(factor(dose))", "factor(t + 1)", "code"):
        lmm(f"y ~ as.numeric({formula})", DATA, group="id")


def test_a_missing_response_is_not_taken_for_no_event():
    model = glmm("I(round(gap) %in% c(0, 1)) ~ t", DATA, family="binomial", group="id")
    assert model.nobs == DATA["gap"].count()


def test_a_subjects_mean_is_the_fits_own_or_else_warned_of():
    tree = quietly(longcart, "y ~ x + ave(x, id)", DATA, group="id", patvars="age")
    stranger = DATA[:2].assign(id=999)
    with pytest.warns(LongCARTWarning, match="from the rows of newdata alone"):
        found = tree.predict(stranger)
    given = stranger.assign(**{"ave(x, id)": stranger["x"].mean()})
    tree.save("tree.json")
    pd.testing.assert_series_equal(load("tree.json").predict(given), found)
    assert quietly(load("tree.json").refit, DATA).llf == pytest.approx(tree.llf)
