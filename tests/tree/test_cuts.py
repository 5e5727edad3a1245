"""The chosen cut against a refit of both sides of every cut."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from longcart.models.gaussian import intercept
from longcart.tree.cuts import round_cutoff
from tests import oracles
from tests.cohorts import grow, messy, quietly

FORMULAS = ["y ~ t", "y ~ t + dose + (t | id)", "y ~ t + (t || id)"]


def stump(data, formula, variable, minbucket=8):
    """A tree that splits on the variable however weak the evidence."""
    options = {"alpha": 1 - 1e-9, "adjust": "none", "maxdepth": 1, "minsplit": 2, "minbucket": minbucket}
    fit = quietly(grow, data, formula, [variable], **options)
    assert fit.n_leaves == 2
    return fit


def case(seed):
    return messy(
        seed, n=36, visits=(2, 7), sds=[(1, 0.5), (0, 0), (3, 0.1)][seed % 3], shift=[0, 1][seed % 2]
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("formula", FORMULAS)
def test_continuous(formula, seed):
    data = case(seed)
    best = oracles.best_split(formula, data, (data["x"] <= cut for cut in data["x"].unique()), 8)
    assert stump(data, formula, "x").llf == pytest.approx(best, abs=1e-6)


def test_continuous_against_dense_algebra():
    data = messy(7, n=20)
    sides = [left for cut in data["x"].unique() if 7 <= data["id"][left := data["x"] <= cut].nunique() <= 13]
    best = max(
        sum(
            oracles.best_intercept_loglik(oracles.subjects(data[s], ["1", "t"], ["1"])) for s in (left, ~left)
        )
        for left in sides
    )
    assert stump(data, "y ~ t", "x", 7).llf == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("formula", FORMULAS[:2])
@pytest.mark.parametrize("gaps", [False, True])
def test_nominal_and_ordinal(formula, seed, gaps):
    data = case(seed)
    data["level"] = data["level"].mask(gaps & (data["id"] % 6 == 0))
    data["rank"] = pd.Categorical(data["level"], list("badce"), ordered=True)
    levels, blank = set(data["level"].dropna()), data["level"].isna()
    sets = [data["level"].isin(some) for size in range(1, len(levels)) for some in combinations(levels, size)]
    assert stump(data, formula, "level").llf == pytest.approx(
        oracles.best_split(formula, data, sets, 8), abs=1e-6
    )
    ordered = [(data["rank"] <= cut) | (blank & side) for cut in "badc" for side in {False, gaps}]
    ordered = [left for left in ordered if (left & ~blank).any() and (~left & ~blank).any()]
    assert stump(data, formula, "rank").llf == pytest.approx(
        oracles.best_split(formula, data, ordered, 8), abs=1e-6
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("formula", FORMULAS[:2])
def test_the_missing_go_to_the_better_side(formula, seed):
    data = case(seed)
    data["x"] = data["x"].round(1).mask(data["id"] % 5 == 0)
    cuts = np.sort(data["x"].dropna().unique())[:-1]
    sides = [(data["x"] <= cut) | (data["x"].isna() & side) for cut in cuts for side in (False, True)]
    fit = stump(data, formula, "x")
    assert fit.llf == pytest.approx(oracles.best_split(formula, data, sides, 8), abs=1e-6)
    (home,) = set(fit.predict(type="node")[data["x"].isna()])
    assert fit.nodes["rule"].str.endswith("or missing").to_dict() == {1: False, 2: home == 2, 3: home == 3}


@pytest.mark.parametrize("formula", FORMULAS[:2])
def test_a_term_that_is_aliased_on_one_side(formula):
    data = case(1).assign(dose=lambda d: d["dose"] * (d["x"] > 0.4))
    formula = formula if "dose" in formula else "y ~ t + dose"
    best = oracles.best_split(formula, data, (data["x"] <= cut for cut in data["x"].unique()), 8)
    assert stump(data, formula, "x").llf == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("formula", FORMULAS[:2])
def test_many_levels(formula):
    data = messy(1, n=400, shift=0)
    data["site"] = (data["id"] % 40).map("s{}".format)
    odd = data["id"] % 2 == 1
    fit = stump(data.assign(y=data["y"] + 3 * odd * data["t"]), formula, "site")
    assert ((fit.predict(type="node") == 3) == odd).all()


@pytest.mark.parametrize("formula", FORMULAS[:2])
def test_a_side_with_no_residual_variance_is_not_admissible(formula):
    data = case(0).assign(x=lambda d: d["id"], y=lambda d: d["y"].where(d["id"] >= 12, 5.0))
    fit = stump(data, formula, "x")
    assert fit.nodes.loc[1, "cutoff"] >= 12
    assert np.isfinite(fit.llf)


@pytest.mark.parametrize(
    ("left", "right", "cutoff"),
    [
        (74.48112, 74.5, 74.49),
        (40, 55, 40),
        (0.31, 2, 1),
        (-0.4, 0.2, 0),
        (0.1, 0.2, 0.1),
        (-2.57, -2.5, -2.57),
    ],
)
def test_cutoffs_are_round(left, right, cutoff):
    assert repr(round_cutoff(float(left), float(right))) == repr(float(cutoff))


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2, unique=True))
def test_a_cutoff_always_separates(pair):
    left, right = sorted(pair)
    assert left <= round_cutoff(left, right) < right


@pytest.mark.parametrize("seed", range(6))
def test_a_rough_pass_over_very_many_cuts_changes_nothing(monkeypatch, seed):
    data = messy(seed, n=2500, sds=(seed % 3, 0), shift=[0, 0.2][seed % 2])
    data["x"] += np.random.default_rng(seed).random(2500)[data["id"]] / 100
    data["y"] += 60 * (seed > 3) * (data["id"] % 400 == 0)
    rough = stump(data, "y ~ t", "x")
    monkeypatch.setattr(intercept, "MANY_CUTS", 10**9)
    assert rough.nodes.equals(stump(data, "y ~ t", "x").nodes)
