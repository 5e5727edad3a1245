"""How a tree was chosen is kept apart from what is estimated in it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from longcart import LongCARTWarning, lmm, load
from tests.cohorts import clinic, events, grow, multicentre, quietly
from tests.remedies.following import says

DATA = multicentre()


def words(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize(
    ("formula", "smaller", "larger"),
    [
        ("y ~ t * arm", {}, {"shared": "dose"}),
        ("count ~ t * arm", {"family": "poisson"}, {"family": "negbinomial"}),
    ],
)
def test_focus_trees_with_other_models_get_the_likelihood_ratio(formula, smaller, larger):
    data = DATA.assign(
        y=DATA["y"] + DATA["dose"], count=np.random.default_rng(0).poisson(DATA["count"] + 0.5)
    )
    a, b = (quietly(grow, data, formula, "sex", focus="t:arm", **options) for options in (smaller, larger))
    assert a.n_leaves == b.n_leaves == 2
    assert b.anova(a).statistic == pytest.approx(2 * (b.llf - a.llf))
    assert b.anova(a).pvalue < 1e-6


def test_one_response_says_that_several_chose_its_splits():
    formulas = ["y ~ t * arm", "count ~ t * arm"]
    both = grow(DATA, formulas, "age + sex", family=["gaussian", "poisson"])
    both.response("y").save("tree.json")
    for one in (both.response("y"), load("tree.json")):
        assert "The splits were chosen by y and count together" in one.methods()
        assert f"longcart({formulas!r}, data," in words(one.summary())
        assert ".response('y')" in str(one.summary())
        assert one.prune_path()["loglik"].iloc[0] == pytest.approx(one.llf)
        assert_allclose(one.prune_path()["gamma"], both.prune_path()["gamma"])


@pytest.mark.parametrize("options", [{"formula": "y ~ t * arm + (1 | site/id)"}, {"shared": "dose + sex"}])
def test_a_joint_tree_is_pruned_by_its_own_likelihood(options):
    data = DATA.assign(y=DATA["y"] + np.sin(DATA["site"]) + DATA["age"] / 20)
    fit = quietly(grow, data, patvars="age + sex", **{"formula": "y ~ t * arm"} | options)
    path = fit.prune_path()
    assert len(path) > 2
    for step in path.itertuples():
        assert fit.prune(n_leaves=step.n_leaves).aic == pytest.approx(step.aic)
    two = fit.prune(n_leaves=2)
    assert [two.prune(share * two.gamma).n_leaves for share in (0.999, 1.001)] == [2, 1]
    fit.save("tree.json")
    pd.testing.assert_frame_equal(load("tree.json").prune_path(), path)
    assert quietly(load("tree.json").refit, data).prune(1.001 * two.gamma).n_leaves == 1


def test_notes_on_the_estimates_are_made_anew():
    with pytest.warns(LongCARTWarning, match="vary more than a Poisson"):
        fit = grow(
            events(0, "negbinomial", level=1).assign(same=1), patvars="x", family="poisson", vcov="robust"
        )
    fit.save("tree.json")
    for tree in (fit, load("tree.json")):
        assert "vary more than a Poisson" in words(tree.summary())
        assert "vary more than a Poisson" not in words(tree.refit(events(1, "poisson")).summary())


def test_notes_on_the_selection_stay():
    fit = quietly(grow, clinic().assign(same=1), patvars="sex + age + site + same")
    assert "Skipped as constant" in words(fit.refit(clinic(seed=1).assign(same=1)).summary())


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ t * arm + (t | id)", "gaussian"), ("event ~ t * arm", "binomial")]
)
def test_those_who_grew_an_honest_tree_get_their_own_effects(formula, family):
    """Every subject has a twin with the same visits, and many twins are in different halves."""
    data = pd.concat([DATA, DATA.assign(id=DATA["id"] + 1000)], ignore_index=True)
    fit = quietly(grow, data, formula, "sex", family=family, honest=0.5, seed=1)
    own, twins = np.split(fit.predict(data, type="subject").to_numpy(), 2)
    assert DATA["id"].isin(fit.subgroups.index).mean() < 0.6
    assert_allclose(own, twins, atol=1e-7)
    assert_allclose(fit.predict(data, type="subject")[fit.fittedvalues.index], fit.fittedvalues)


def test_the_methods_give_the_unit_of_time_and_a_size_that_was_chosen():
    data = clinic().assign(t=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * d["t"], unit="D"))
    fit = grow(data, time_unit="weeks")
    assert "t in weeks since each subject's first visit" in fit.methods()
    assert "pruned to at most 3 subgroups, a size that we chose" in fit.prune(n_leaves=3).methods()
    assert "pruned at a cost of 10 " in fit.prune(10).methods()


def test_a_single_model_says_when_its_intervals_are_too_narrow():
    model = lmm("y ~ t", clinic(), group="id", time="t")
    for shown in (model, model.summary(), model.slopes()):
        assert "some intervals are too narrow" in words(shown)
    assert "too narrow" not in words(lmm("y ~ t + (t | id)", clinic()).summary())


def test_a_likelihood_ratio_does_not_pass_for_robust():
    small, large = (lmm(formula, clinic(), group="id", vcov="robust") for formula in ("y ~ t", "y ~ t * arm"))
    with pytest.warns(LongCARTWarning, match="assumes that the random effects are right"):
        large.anova(small)


def test_gains_that_leave_out_the_sites_say_so():
    fit = quietly(longcart.longcart, "y ~ t + (1 | site/id)", multicentre(), patvars="sex")
    for shown in (fit.table("splits"), fit.summary(), fit.model(2).summary()):
        assert "without the sites' intercepts" in " ".join(str(shown).split())


def test_a_refit_to_the_trees_own_data_still_owns_up_to_the_selection(tmp_path):
    data, options = multicentre(), {"group": "id", "time": "t", "patvars": "sex", "vcov": "robust", "seed": 1}
    for honest in (None, 0.5):
        longcart.longcart("y ~ t * arm", data, honest=honest, **options).save(tmp_path / "tree.json")
        loaded = longcart.load(tmp_path / "tree.json")
        again, other = quietly(loaded.refit, data.iloc[::-1]), loaded.refit(multicentre(seed=1))
        assert "too small" in " ".join(str(again.slopes().heterogeneity()).split())
        assert "do not allow for that" in again.methods()
        assert "held fixed" in other.methods()
    with pytest.warns(longcart.LongCARTWarning, match="no longer honest"):
        loaded.refit(data)
    with pytest.raises(longcart.LongCARTError, match="no permutation test"):
        again.anova(nsim=9)


def test_the_overall_row_of_an_honest_tree_says_whom_it_covers():
    for patvars in ("sex", "age"):  # With a split, and without.
        fit = longcart.longcart(
            "y ~ t * arm",
            multicentre(),
            group="id",
            patvars=patvars,
            honest=0.5,
            seed=1,
            vcov="robust",
            test="robust",
        )
        effect = fit.contrasts("t", {"t": [0, 1, 2]}, overall=True, adjust="dunnett")
        assert "200 held-out subjects" in " ".join(str(effect).split())
        assert "adjusted" in effect.plot().get_xlabel()


def test_the_splits_of_an_honest_tree_say_whose_p_values_they_show():
    for honest in (None, 0.5):
        fit = longcart.longcart(
            "y ~ t * arm",
            multicentre(),
            group="id",
            patvars="sex",
            honest=honest,
            seed=1,
            vcov="robust",
            test="robust",
        )
        assert ("subjects who grew the tree" in " ".join(str(fit.table("splits")).split())) == bool(honest)


@pytest.mark.parametrize("is_loaded", [False, True])
def test_one_response_of_an_honest_tree_knows_its_own_data(is_loaded):
    data = DATA.assign(z=(DATA["y"] + DATA["count"]).where(DATA["id"] % 9 > 0))
    both = quietly(grow, data, ["y ~ t * arm", "z ~ t * arm"], "age + sex", honest=0.5, seed=1)
    if is_loaded:
        both.save("tree.json")
        both = load("tree.json")
    with says("no longer honest"):
        again = both.response("z").refit(data.sample(frac=1, random_state=0))
    with pytest.raises(longcart.LongCARTError, match="no permutation test"):
        again.anova(nsim=9)
    other = quietly(both.response("z").refit, data.assign(z=data["z"] + 1))
    assert "fixed before these estimates" in words(other.summary())


def test_one_response_of_a_refitted_tree_is_pruned_by_those_who_grew_it():
    both = quietly(grow, clinic(), ["y ~ t", "dose ~ t"])
    one = quietly(both.refit, clinic(seed=1)).response("y")
    pd.testing.assert_frame_equal(one.prune_path(), both.prune_path())
    pd.testing.assert_frame_equal(one.importance(), both.importance())


def test_a_summary_names_the_pruning_that_set_its_gamma():
    sized = quietly(grow, clinic(), alpha=0.9).prune(n_leaves=8)
    validated = sized.cv_prune(3, rule="1se", seed=1)
    assert validated.n_leaves < sized.n_leaves
    assert "at most 8 subgroups" in words(sized.summary())
    assert "chosen by 3-fold cross-validation" in words(validated.summary())


def test_permutations_are_advised_only_where_they_can_be_made():
    both = quietly(grow, DATA, ["y ~ t * arm", "count ~ t * arm"], "age + sex", cluster="site")
    assert "nsim=999) on the tree of all the responses" in words(both.response("y").summary())
    tree = quietly(grow, clinic().assign(ward=lambda data: data["id"] % 60), cluster="ward")
    assert tree.n_leaves > 2
    assert "nsim" in words(tree.anova())
    assert "nsim" not in words(tree.anova(tree.prune(n_leaves=2)))


def test_a_shared_factor_whose_reference_nobody_held_out_has():
    data = clinic().assign(race=lambda d: np.where(d["id"] % 2, "b", "c"))
    options = {"patvars": "sex", "shared": "race", "honest": 0.5, "seed": 1}
    grower = next(iter(set(data["id"]) - set(quietly(grow, data, **options).subgroups.index)))
    data.loc[data["id"] == grower, "race"] = "a"
    with says("Nobody among the held-out subjects has race = 'a'"):
        fit = grow(data, **options)
    assert fit.shared["estimate"].isna().all()
    assert fit.coef()["Intercept"].isna().all()
    assert "no equation" in repr(fit)


def test_a_shared_level_is_not_compared_with_another_than_its_reference():
    # The men are all the subjects of levels c and d, so neither can be compared with a.
    data = clinic()
    data["level"] = np.array(list("abcd"))[2 * (data["sex"] == "m") + data["id"] % 2]
    with says("cannot be told from the subgroups' own coefficients"):
        fit = grow(data, patvars="sex", shared="level")
    assert fit.shared["estimate"].isna().tolist() == [False, True, True]


def test_a_focus_is_tested_however_the_other_model_is_written():
    fit = quietly(grow, DATA, "y ~ t * arm", "sex", focus="t:arm")
    other = quietly(lmm, "y ~ arm * t + (1 | id)", DATA)
    assert fit.anova(other).statistic == pytest.approx(fit.anova().statistic)
