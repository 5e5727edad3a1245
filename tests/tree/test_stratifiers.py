"""A candidate for a split that is a covariate as well, so that each side of a cut lacks some column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from longcart._common.linalg import pseudo_inverse
from tests.cohorts import quietly
from tests.remedies.following import estimates, says

VISITS = "factor(week) * arm + region + sex + old"
SLOPES = "week * arm + region + sex + old"
MODELS = {
    "robust": (f"y ~ {VISITS}", {"test": "robust"}),
    "focus": (f"y ~ {VISITS}", {"focus": "week:arm"}),
    "focus at": (f"y ~ {VISITS} + us(week | id)", {"focus": "arm", "focus_at": {"week": 24}}),
    "rare events": (f"event ~ {SLOPES}", {"family": "binomial"}),
    "rare events, focus": (f"event ~ {SLOPES}", {"family": "binomial", "focus": "week:arm"}),
}


def trial(seed, n=300):
    """Only region c responds to the drug."""
    rng = np.random.default_rng(seed)
    subjects = pd.DataFrame(
        {
            "id": range(n),
            "arm": rng.choice(["drug", "placebo"], n),
            "sex": rng.choice(["f", "m"], n),
            "region": rng.choice(["a", "b", "c"], n),
            "age": rng.integers(40, 90, n),
            "level": rng.normal(size=n),
        }
    )
    data = subjects.merge(pd.DataFrame({"week": [0, 4, 8, 12, 24]}), how="cross")
    effect = 0.5 * data["week"] * (data["region"] == "c") * (data["arm"] == "drug")
    data["y"] = 2 * data["level"] + effect + 2 * rng.normal(size=len(data))
    data["event"] = rng.random(len(data)) < 1 / (1 + np.exp(3 - data["level"] - 0.1 * effect))
    return data.assign(old=data["age"] > 64)[(data["week"] == 0) | (rng.random(len(data)) > 0.1)]


def grown(model, data):
    formula, options = MODELS[model]
    common = {"group": "id", "time": "week", "patvars": "region + sex + age", "maxdepth": 1}
    return quietly(longcart.longcart, formula, data, **common, **options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model", MODELS)
def test_the_order_of_the_rows_changes_no_test_and_no_cut(model, seed):
    data = trial(seed)
    first, second = grown(model, data), grown(model, data.sample(frac=1, random_state=seed))
    assert first.nodes["rule"].tolist() == second.nodes["rule"].tolist()
    for column in ("statistic", "df"):
        assert_allclose(first.tests().variables[column], second.tests().variables[column], rtol=1e-4)
    if "event" not in model:
        assert first.nodes["rule"].tolist()[1:] == ["region in {a, b}", "region = c"]


def test_a_level_that_lacks_a_column_adds_no_degree_of_freedom_for_it():
    # Each sex has 3 coefficients of its own, and the model has 4 for both.
    tests = quietly(
        longcart.instability_test,
        "event ~ week + arm + sex",
        trial(0),
        group="id",
        patvars="sex",
        family="binomial",
    )
    assert tests.variables.loc["sex", "df"] == 2 * 3 - 4


def test_the_pseudo_inverse_finds_the_rank_that_a_small_pivot_hides():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(500, 6, 4))
    roots[:, 3] = roots[:, 0] + 10.0 ** rng.uniform(-7, -2, (500, 1)) * roots[:, 3]
    matrices = roots @ roots.swapaxes(1, 2)
    found, rank = pseudo_inverse(matrices.transpose(1, 2, 0), 1e-11)
    assert (rank == 4).all()
    expected = np.linalg.pinv(matrices, rcond=1e-10, hermitian=True)
    assert_allclose(found.transpose(2, 0, 1), expected, rtol=1e-6, atol=1e-8)


def test_the_classic_test_warns_that_it_is_weak_and_the_robust_one_is_not():
    data = trial(0).assign(y=lambda d: d["y"] - 0.5 * d["week"] * (d["region"] == "c") * (d["arm"] == "drug"))
    options = {"group": "id", "patvars": "region"}
    with says('so its p-value is too large and it may miss a split. Pass test="robust"'):
        classic = longcart.instability_test("y ~ week + region", data, **options)
    robust = longcart.instability_test("y ~ week + region", data, test="robust", **options)
    assert (classic.variables.loc["region", "df"], robust.variables.loc["region", "df"]) == (8, 2)


def test_a_variable_that_the_formula_has_fitted_in_full_is_said_to_be():
    tests = longcart.instability_test(
        "y ~ week * sex + (week | id)", trial(0), patvars="sex + age", test="robust"
    )
    assert "gives each level all its own coefficients" in tests.skipped["sex"]


def test_a_subgroup_is_averaged_over_the_levels_that_it_has():
    fit = grown("focus", trial(0))
    with says('pass weights="proportional"'):
        fit.means({"week": 24})
    assert np.isfinite(estimates(fit.means({"week": 24}, weights="proportional"))).all()


def test_a_focus_names_the_value_at_which_it_holds_a_covariate():
    data = trial(0)
    options = {"group": "id", "patvars": "region", "focus": "arm", "focus_at": {"week": 24}, "maxdepth": 1}
    fit = quietly(longcart.longcart, "y ~ week * arm + age * arm", data, **options)
    assert f"placebo vs drug at week 24 and age {data['age'].mean():.4g}:" in repr(fit)


def test_a_response_that_one_side_lacks_is_named_as_a_cause():
    data = trial(0).assign(z=lambda d: (d["level"] + np.sin(d.index)).where(d["region"] == "c"))
    with says("every response was measured at all the values"):
        longcart.longcart(
            ["y ~ week", "z ~ week"], data.assign(c=data["region"] == "c"), group="id", patvars="c"
        )
