"""A choice that changes what a reader sees is stated beside it."""

import numpy as np
import pytest

import longcart
from tests.cohorts import multicentre, quietly
from tests.remedies.following import says
from tests.report.reading import written

DATA = multicentre().assign(stage=lambda d: (d["id"] + d["t"]) % 3, days=lambda d: 10 + d["id"] % 50)


def test_observed_rates_say_how_they_were_averaged():
    data = DATA.assign(n=np.random.default_rng(1).poisson(0.1 * DATA["days"]))
    for offset in ("", " + offset(log(days))"):
        fit = quietly(longcart.glmm, f"n ~ t{offset} + (1 | id)", data, family="poisson", time="t")
        assert ("equal weight" in written(fit.plot_profiles(observed=True).figure)) == bool(offset)


def test_methods_say_that_first_values_were_taken():
    fit = quietly(longcart.longcart, "y ~ t + (1 | id)", DATA, time="t", patvars="stage", baseline="first")
    assert "took the earliest" in fit.methods()


def test_ids_within_sites_are_not_told_to_go_within_sites():
    with pytest.raises(longcart.LongCARTError, match="changes within") as caught:
        longcart.longcart("y ~ t + (1 | site/id)", DATA, time="t", patvars="stage")
    assert "site:site" not in str(caught.value)


def grown(formula="y ~ t * arm + (1 | id)", data=DATA, **options):
    return quietly(longcart.longcart, formula, data, **{"time": "t", "patvars": "sex + age", **options})


def test_methods_count_the_sites_and_say_whether_signs_were_flipped(tmp_path):
    few = grown(cluster="site")
    few.save(tmp_path / "tree.json")
    for fit in (few, longcart.load(tmp_path / "tree.json")):
        assert "400 subjects in 40 clusters by site." in fit.methods()
        assert "the p-values came from random sign flips." in fit.methods()
        assert "sign flips" in " ".join(str(fit.table("tests")).split())
    many = grown(data=DATA.assign(site=DATA["id"] % 80), cluster="site").methods()
    assert "in 80 clusters" in many and "sign flips if a group had fewer than 60 clusters" in many
    assert "clusters" not in grown().methods()


def test_methods_give_the_rules_that_this_tree_was_grown_by():
    focused = grown(focus="t:arm").methods()
    assert focused.startswith("We looked for subgroups that differ in how the effect of arm changes with t,")
    assert "(5 in each of the groups that were compared)" in focused
    assert "that were compared" not in grown(focus="t").methods()
    assert "count the subjects who grew the tree" in grown(honest=0.5, seed=1).methods()
    assert "count the subjects who grew the tree" not in focused
    assert "In each subgroup" not in grown(maxdepth=0).methods()


@pytest.mark.parametrize(("options", "kind"), [({}, "sandwich"), ({"cluster": "site"}, "one-step jackknife")])
def test_methods_name_the_robust_errors_of_a_generalised_model(options, kind):
    fit = quietly(longcart.glmm, "event ~ t + (1 | id)", DATA, family="binomial", vcov="robust", **options)
    assert f"robust ({kind}) standard errors" in fit.methods()


def test_a_focus_statistic_is_told_apart_from_a_contrast_of_the_subgroups():
    fit = grown(focus="t:arm")
    for shown in (fit.summary(), fit.anova(), fit.table("splits"), fit.table("comparison")):
        assert "scores of the model before the split" in " ".join(str(shown).split())


def test_an_effect_of_the_focus_names_its_comparator():
    assert (
        "new vs control (95% CI)" in grown("y ~ t + arm + (1 | id)", focus="arm").table("subgroups").to_html()
    )


def test_a_size_at_its_limit_is_explained():
    steady = DATA.assign(n=np.random.default_rng(1).binomial(6, 0.5, len(DATA)))
    for data, is_at_limit in ((steady, True), (DATA.assign(n=DATA["count"] ** 2), False)):
        tree = grown("n ~ t + (1 | id)", data, family="negbinomial", maxdepth=0)
        for shown in (tree.table(), tree.model(1).table(), tree.model(1).summary()):
            assert ("as Poisson counts do" in " ".join(str(shown).split())) == is_at_limit


def test_a_labelled_code_that_is_averaged_is_pointed_out():
    data, labels = DATA.assign(grade=DATA["id"] % 3), {"grade": {0: "low", 1: "middle", 2: "high"}}
    assert "write C(grade)" in " ".join(
        str(grown(data=data, patvars="grade").table("baseline", labels=labels)).split()
    )
    mended = str(grown(data=data, patvars="C(grade)").table("baseline", labels=labels))
    assert "middle" in mended and "averaged" not in mended


def test_percentages_are_explained_only_where_a_value_is_missing():
    assert "Percentages" not in str(grown().table("baseline"))
    lacking = DATA.assign(sex=DATA["sex"].mask(DATA["id"] % 9 == 0))
    assert "Percentages are of" in str(grown(data=lacking).table("baseline"))


def test_an_event_that_is_a_condition_is_named_once():
    fit = quietly(longcart.glmm, "I(y > 0) ~ t + (1 | id)", DATA, family="binomial")
    assert "Event: y > 0\n" in str(fit.summary())


def test_no_at_is_advised_for_an_exposure_that_is_time():
    fit = quietly(
        longcart.glmm, "count ~ t + offset(log(t + 1)) + (1 | id)", DATA, family="poisson", time="t"
    )
    with says("give the exposure a column of its own"):
        counts = fit.means({"t": [0, 3]}, scale="original")
    assert "For the rate in one unit" not in str(counts)
    apart = DATA.assign(weeks=DATA["t"] + 1)
    fit = quietly(
        longcart.glmm, "count ~ t + offset(log(weeks)) + (1 | id)", apart, family="poisson", time="t"
    )
    rates = fit.means({"t": [0, 3], "weeks": 1}, scale="original").to_frame()["estimate"]
    assert np.allclose(rates * [1, 4], counts.to_frame()["estimate"])


def test_a_forest_plot_names_a_double_contrast_and_a_nominal_rule_plainly():
    fit = grown(data=DATA.assign(sex=DATA["sex"].map({"f": "<6m", "m": ">6m"})))
    text = written(fit.contrasts(["t", "arm"], {"t": [0, 3]}).plot().figure)
    assert "Difference of differences in y, (t 3 vs 0) × (new vs control)" in text
    assert "Node 2 – sex: <6m" in text


def test_cross_validation_says_if_the_grown_tree_is_not_among_its_sizes():
    fit = grown("y ~ t * arm + (1 | id)", patvars="age + days", alpha=0.999, focus="t:arm", minbucket=60)
    assert fit.prune(0).n_leaves < fit.n_leaves
    assert f"The tree had {fit.n_leaves} subgroups" in " ".join(str(fit.cv_prune(folds=2, seed=1).cv).split())
