"""What a fit says of itself goes away when its remedy is followed, and the estimates are then sound."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cohorts import assert_same_tree, events, grow, messy, multicentre, quietly, scheduled, staircase
from tests.remedies.following import CLINIC, EVENTS, assert_same_model, model, named, says


def with_own_slopes(data, unit, sd):
    slopes = np.random.default_rng(1).normal(0, sd, data[unit].max() + 1)
    return data.assign(y=data["y"] + slopes[data[unit]] * data["t"])


def error_of_mean_slope(data, unit):
    """In a balanced design, the slope is the mean of the units' own, and so has this standard error."""
    slopes = np.array([np.polyfit(rows["t"], rows["y"], 1)[0] for _, rows in data.groupby(unit)])
    return slopes.std(ddof=1) / np.sqrt(len(slopes))


@pytest.mark.parametrize(
    ("phrase", "changed"),
    [
        ("Add a random slope, as in (t | id)", {"formula": "y ~ t + (t | id)"}),
        ('pass test="robust" and vcov="robust"', {"test": "robust", "vcov": "robust"}),
    ],
    ids=named,
)
def test_subjects_with_slopes_of_their_own(phrase, changed):
    data = with_own_slopes(scheduled(range(4), n=150), "id", 1)
    with says(phrase):
        grow(data, patvars="age")
    tree = grow(data, patvars="age", **changed)
    assert tree.n_leaves == 1
    assert tree.model(1).bse["t"] == pytest.approx(error_of_mean_slope(data, "id"), rel=0.01)


def test_sites_with_slopes_of_their_own():
    data = with_own_slopes(scheduled(range(4)).assign(site=lambda d: d["id"] // 10), "site", 0.4)
    with says('times too small. Pass vcov="robust"'):
        model("y ~ t + (1 | site/id)", data)
    found = model("y ~ t + (1 | site/id)", data, vcov="robust")
    assert found.bse["t"] == pytest.approx(error_of_mean_slope(data, "site"), rel=0.01)


def test_overdispersed_counts_go_to_the_negative_binomial():
    data = events(0, "negbinomial", n=100, level=2)
    with says('family="negbinomial"'):
        model(data=data, family="poisson")
    found = model(data=data, family="negbinomial")
    assert np.abs((found.params - [2, 0.1]) / found.bse).max() < 3
    assert found.bse["t"] > 2 * quietly(model, data=data, family="poisson").bse["t"]


def test_as_many_random_effects_as_visits():
    data = with_own_slopes(scheduled(range(2), n=100), "id", 1)
    with says("write us(t | id) in their place"):
        grow(data, "y ~ t + (t | id)", "age")
    tree = grow(data, "y ~ t + us(t | id)", "age")
    assert tree.model(1).bse["t"] == pytest.approx(error_of_mean_slope(data, "id"), rel=0.01)


def test_a_hurried_search_gets_fewer_random_effects_or_larger_leaves():
    data, rich = messy(0, n=300, visits=(4, 8), shift=0.5), "y ~ t + (poly(t, 3) + dose | id)"
    options = {"patvars": "x", "maxdepth": 1, "alpha": 0.05}
    with says("A slightly better cut may exist"):
        grow(data, rich, minbucket=3, **options)
    for tree in (
        grow(data, "y ~ t + (t | id)", minbucket=3, **options),
        grow(data, rich, minbucket=60, **options),
    ):
        assert tree.nodes.loc[1, "cutoff"] == pytest.approx(0.5, abs=0.01)


def test_too_many_random_effects():
    data = scheduled(range(12), n=20)
    with says("the limit is 10. Use fewer"):
        model("y ~ t + (C(t) | id)", data)
    assert_allclose(model("y ~ t + (t | id)", data).params, np.polyfit(data["t"], data["y"], 1)[::-1])


def test_a_term_that_holds_the_response_is_taken_out():
    data = CLINIC.assign(change=CLINIC["y"] - CLINIC.groupby("id")["y"].transform("first"))
    with says("is not computed from the terms"):
        model("y ~ t + change", data)
    assert_allclose(model("y ~ t", data).params, np.polyfit(data["t"], data["y"], 1)[::-1])


def test_a_level_with_no_events_is_merged():
    data = EVENTS.assign(y=EVENTS["y"] * (EVENTS["t"] > 0))
    with says("merge it with another, or take the term out"):
        model("y ~ C(t)", data, "binomial")
    data["visit"] = data["t"].clip(lower=1)
    found = model("y ~ C(visit)", data, "binomial").predict({"visit": [1, 2, 3, 4]})
    assert_allclose(found, data.groupby("visit")["y"].mean(), atol=0.01)


def test_a_cell_with_no_events_loses_its_term():
    data = EVENTS.assign(y=EVENTS["y"].mask((EVENTS["t"] == 0) & (EVENTS["arm"] == 1), 0))
    with says("This is separation"):
        model("y ~ C(t) * arm", data, "binomial")
    found = model("y ~ C(t) + arm", data, "binomial")
    assert_allclose(found.fittedvalues.groupby(data["t"]).mean(), data.groupby("t")["y"].mean(), atol=0.03)


def test_a_rare_shared_level_is_merged():
    data = events(0, "binomial", n=120, shift=3)
    data["kind"] = np.where(data["id"] < 3, "rare", np.where(data["arm"], "a", "b"))
    data.loc[data["kind"] == "rare", "y"] = 0
    options = {"patvars": "x", "family": "binomial", "shared": "kind", "maxdepth": 1}
    with says("Merge their rare levels"):
        grow(data, **options)
    tree = grow(data.replace({"kind": {"rare": "a"}}), **options)
    assert tree.nodes.loc[1, "cutoff"] == pytest.approx(0.5, abs=0.05)
    assert tree.shared["p_value"].item() > 0.01


def test_subjects_whose_response_never_changes_are_found():
    data = staircase(3)
    data.loc[data["x"] > 2, "y"] = 50.0
    with says("Look for subjects whose response never changes"):
        grow(data.assign(x=data["x"].replace(0.5, 1.5)), patvars="x")
    varying = data[data.groupby("id")["y"].transform("std") > 0]
    assert grow(varying, patvars="x").nodes["n_subjects"].tolist() == [60, 30, 30]


def test_a_tree_is_pruned_before_it_is_refitted_to_a_part():
    tree, women = grow(CLINIC), CLINIC[CLINIC["sex"] == "f"]
    with says("Prune the tree first"):
        tree.refit(women)
    assert_same_model(quietly(tree.prune(n_leaves=1).refit, women).model(1), model(data=women))


def test_a_later_cohort_is_recoded_to_the_levels_of_the_fit():
    tree, later = grow(CLINIC, "y ~ t + arm"), CLINIC.replace({"arm": {"drug": "Drug"}})
    with says("Recode or remove those rows"):
        tree.refit(later)
    assert_same_tree(tree.refit(later.replace({"arm": {"Drug": "drug"}})), tree)


def test_an_honest_share_leaves_subjects_on_both_sides():
    with says("Both shares need at least 2"):
        grow(staircase(2), patvars="x", honest=0.001)
    tree = grow(staircase(2), patvars="x", honest=0.5, minsplit=10, minbucket=5, seed=1)
    assert_allclose(tree.coef()["t"], [0, 3], atol=0.4)


def test_a_leaf_of_few_sites_is_pruned_away():
    data = multicentre(n=200).assign(region=lambda d: np.where(d["site"] < 20, "north", "south"))
    data["y"] += 8 * (data["region"] == "north") * data["t"]
    tree = grow(data, patvars="region", cluster="site", alpha=0.05, seed=1)
    later = data[data["site"] >= 18]
    with says("very few sites, so its robust errors are unreliable"):
        tree.refit(later)
    assert_same_model(tree.prune(n_leaves=1).refit(later).model(1), model(data=later, cluster="site"))


def test_a_group_of_one_subject_is_merged():
    data = CLINIC.assign(site=CLINIC["site"].mask(CLINIC["id"] == 101, "abroad"))
    with says("Merge that group with another"):
        model("y ~ t + site", data, vcov="robust").tidy()
    data["site"] = data["site"].replace("abroad", CLINIC.loc[0, "site"])
    assert_same_model(model("y ~ t + site", data, vcov="robust"), model("y ~ t + site", vcov="robust"))


# Comparing fits


def test_models_are_compared_on_the_same_complete_rows():
    data = CLINIC.assign(dose=CLINIC["dose"].mask(CLINIC.index < 6))
    with says("Fit both to the same complete rows"):
        model("y ~ t", data).anova(model("y ~ t + dose", data))
    small, large = (model(formula, data.dropna()) for formula in ("y ~ t", "y ~ t + dose"))
    assert small.anova(large).statistic == pytest.approx(2 * (large.llf - small.llf))


def test_models_that_are_not_nested_are_compared_by_aic():
    right, wrong = model("y ~ t + sex"), model("y ~ t + dose")
    with says("Compare their aic"):
        right.anova(wrong)
    assert right.aic < wrong.aic


def test_several_responses_are_tested_by_permutation():
    tree = grow(staircase(2).assign(z=lambda d: np.cos(d.index)), ["y ~ t", "z ~ 1"], "x")
    with says("Use anova(nsim=999)"):
        tree.anova(tree.prune(n_leaves=1))
    with says("Call anova() on that tree"):
        tree.response("y").anova(nsim=9)
    with says("Leave out other, or nsim"):
        tree.anova(tree.prune(n_leaves=1), nsim=9)
    assert "anova(nsim=999)" in str(tree.anova())
    assert tree.anova(nsim=9, seed=1).pvalue == pytest.approx(0.1)


def test_cross_validation_needs_the_tree_as_it_was_grown():
    data = staircase(2)
    tree = grow(data, patvars="x", minsplit=10, minbucket=5)
    with says("Use the result of longcart() itself"):
        tree.refit(data).cv_prune()
    with says("Use fit.cv_prune().cv"):
        _ = tree.cv
    pruned = tree.cv_prune(folds=3, seed=1)
    assert_same_tree(pruned, tree)
    assert_same_tree(tree.prune(pruned.cv.gamma), tree)
