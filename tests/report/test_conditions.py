"""A table says what its numbers are for."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from longcart import LongCARTError, LongCARTWarning, glmm, lmm, load
from tests.cohorts import clinic, events, grow, multicentre, quietly, scheduled


def test_a_count_names_its_exposure():
    data = events(0, "poisson").assign(weeks=lambda d: np.where(d["t"] == 0, 8, 2))
    data["y"] = np.random.default_rng(0).poisson(3 * data["weeks"])
    model = glmm("y ~ arm + offset(log(weeks))", data, family="poisson", group="id", time="t")
    means = model.means(scale="original")
    assert means.to_frame()["estimate"].item() == pytest.approx(12, rel=0.05)
    assert "Rate of y for weeks = 4" in str(means)
    assert 'at={"weeks": 1}' in str(means)
    assert "at=" not in means.to_latex()
    assert model.means({"weeks": 1}, scale="original").to_frame()["estimate"].item() == pytest.approx(
        3, rel=0.05
    )


def test_contrasts_say_when_the_coefficients_have_another_reference():
    model = lmm("y ~ t + relevel(factor(site), 'south')", clinic(), group="id", vcov="robust")
    assert "coefficients compare with south" in " ".join(str(model.contrasts("site")).split())
    assert "reference={'site': 'south'}" in str(model.contrasts("site"))
    for reference in ("south", {"site": "south"}):
        found = model.contrasts("site", reference=reference)
        assert_allclose(found.to_frame()["estimate"], model.params.iloc[2:])
        assert "coefficients compare" not in str(found)
    with pytest.raises(LongCARTError, match="one of the values of 'site'"):
        model.contrasts("site", reference="South")
    nodes = grow(clinic()).contrasts("node", reference=7).to_frame()["node"]
    assert nodes.tolist() == ["4 - 7", "5 - 7", "6 - 7"]


def test_a_number_held_inside_cut_names_its_band():
    model = lmm("y ~ t + cut(age, c(0, 40, 60, 90))", clinic(), group="id")
    assert "category >40 to ≤60 of age" in " ".join(str(model.means({"t": 1})).split())
    assert "category" not in str(model.contrasts("t"))


def test_type_three_tests_say_when_a_main_effect_is_absent():
    for formula, said in (("y ~ t + t:arm", True), ("y ~ t * arm", False)):
        assert ("lmerTest" in str(lmm(formula, clinic(), group="id").anova())) == said


def test_bonferroni_counts_the_same_contrasts_in_p_values_and_intervals():
    data = scheduled(range(2)).assign(arm=lambda d: d["id"] % 4).query("t == 0 or arm < 2")
    model = quietly(lmm, "y ~ factor(t) * factor(arm)", data, group="id")
    plain, adjusted = (
        quietly(model.contrasts, "arm", by="t", adjust=adjust).to_frame() for adjust in ("none", "bonferroni")
    )
    counts = np.array([3, 3, 3, 1, np.nan, np.nan])
    assert_allclose(adjusted["p_value"], np.minimum(plain["p_value"] * counts, 1))
    half = stats.t.ppf(1 - 0.025 / counts, plain["df"]) * plain["std_error"]
    assert_allclose(adjusted["conf_high"], plain["estimate"] + half)


def test_table_1_does_not_take_a_later_visit_for_the_first():
    data = multicentre()
    data.loc[(data["t"] == 0) & (data["id"] % 4 == 0), "y"] = np.nan
    fit, first = quietly(grow, data, "y ~ t + dose", "sex"), data[data["t"] == 0]
    found = fit.table("baseline", columns=["y", "dose"]).to_frame()
    pd.testing.assert_frame_equal(found, fit.table("baseline", columns=["y", "dose"], data=data).to_frame())
    everyone = found.set_index(["variable", "statistic"])["All"]
    assert everyone["y"].loc[["mean", "missing"]].tolist() == [pytest.approx(first["y"].mean()), 100]
    assert everyone["dose"]["mean"] == pytest.approx(first["dose"].mean())
    with pytest.warns(LongCARTWarning, match="no row at t = 0 for 100 subjects"):
        quietly(grow, data.dropna(), "y ~ t", "sex").table("baseline", columns="y")


def test_a_file_with_quartiles_in_only_some_nodes_is_damaged():
    grow(clinic()).save("tree.json")
    content = json.loads(Path("tree.json").read_text())
    content["responses"][0]["nodes"][2]["description"]["quartiles"] = []
    Path("tree.json").write_text(json.dumps(content))
    with pytest.raises(LongCARTError, match="damaged"):
        load("tree.json")
