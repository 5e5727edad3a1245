"""Options that are changed as a message says give the analysis that was meant."""

import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from longcart import glmm, lmm, power, sample_size
from tests.cohorts import assert_same_tree, grow, multicentre
from tests.remedies.following import CLINIC, COUNTS, EVENTS, assert_same_model, model, named, says

SUBGROUPS = grow(CLINIC).subgroups
BOTH = ["y ~ t", "dose ~ t"]
TRIAL = multicentre(n=240)


@pytest.mark.parametrize(
    ("phrase", "given", "changed"),
    [
        ("Did you mean 'holm'", {"adjust": "Holm"}, {"adjust": "holm"}),
        ("such as 0.05", {"alpha": 5}, {"alpha": 0.05}),
        ("'age + sex'", {"patvars": []}, {"patvars": "age + sex + site"}),
        ("must be terms as in a formula", {"focus": 1}, {"focus": "t"}),
        ("such as 't'", {"focus": "0"}, {"focus": "t"}),
        ("Its terms are", {"focus": "time"}, {"focus": "t"}),
        ("shared must name some terms", {"shared": "1"}, {"shared": "dose"}),
        (
            "Keep it in the formula",
            {"formula": "y ~ t + dose", "shared": "dose"},
            {"formula": "y ~ t + dose"},
        ),
        ("or in shared for one", {"formula": "y ~ t + dose", "shared": "dose"}, {"shared": "dose"}),
        ('or pass "robust"', {"focus": "t", "test": "classic"}, {"focus": "t", "test": "robust"}),
        ("Give one formula for each", {"formula": []}, {"formula": BOTH}),
        ("Give each response one formula", {"formula": ["y ~ t", "y ~ 1"]}, {"formula": BOTH}),
        ("a list of formulas", {"formula": "cbind(y, dose) ~ t"}, {"formula": BOTH}),
        (
            "or one for all",
            {"formula": BOTH, "family": ["gaussian"] * 3},
            {"formula": BOTH, "family": "gaussian"},
        ),
        (
            "put those terms in each formula",
            {"formula": BOTH, "shared": "arm"},
            {"formula": ["y ~ t + arm", "dose ~ t + arm"]},
        ),
        ("leave them out", {"formula": BOTH, "weights": "age"}, {"formula": BOTH}),
        (
            "All must name the same subjects",
            {"formula": ["y ~ t + (1 | id)", "dose ~ t + (1 | site)"], "group": None},
            {"formula": ["y ~ t + (1 | id)", "dose ~ t + (1 | id)"], "group": None},
        ),
        ("Raise minbucket above that", {"formula": BOTH, "minbucket": 4}, {"formula": BOTH, "minbucket": 5}),
        (
            "or name a focus",
            {"formula": BOTH, "minbucket": 4},
            {"formula": BOTH, "minbucket": 4, "focus": "t"},
        ),
        ('leave out cluster, and pass shared="C(site)"', {"cluster": "site"}, {"shared": "C(site)"}),
        (
            "the whole random part (1 | site:id)",
            {"formula": "y ~ t + (1 | site/id)"},
            {"formula": "y ~ t + (1 | site:id)", "shared": "C(site)"},
        ),
        (
            "Use nsim=80 or more",
            {"nsim": 79, "alpha": 0.05, "seed": 1},
            {"nsim": 80, "alpha": 0.05, "seed": 1},
        ),
    ],
    ids=named,
)
def test_changed_options_find_the_true_subgroups(phrase, given, changed):
    with says(phrase):
        grow(CLINIC, **given)
    assert sorted(grow(CLINIC, **changed).subgroups.value_counts()) == sorted(SUBGROUPS.value_counts())


def test_one_model_takes_few_sites_as_a_term():
    two = CLINIC[CLINIC["site"].isin(["east", "north"])]
    with says("add C(site) to the formula of one model"):
        model("y ~ 1", two, cluster="site")
    assert_allclose(model("y ~ C(site)", two).params.cumsum(), two.groupby("site")["y"].mean())


def test_a_single_site_is_left_out():
    with says("no sites to allow for. Leave it out"):
        model(data=CLINIC.assign(site="east"), cluster="site")
    assert_same_model(model(data=CLINIC.assign(site="east")), model())


def test_the_sites_are_named_once():
    with says("name the same column in both"):
        model("y ~ t + (1 | site/id)", TRIAL, cluster="arm")
    both = model("y ~ t + (1 | site/id)", TRIAL, cluster="site")
    assert_same_model(both, model("y ~ t + (1 | site/id)", TRIAL, vcov="robust"))


def test_the_sites_of_a_binary_response_are_clusters():
    with says("write site:id after the bar of the subjects' terms, and pass cluster='site'"):
        model("event ~ t + (1 | site/id)", TRIAL, "binomial")
    found = model("event ~ t + (1 | site:id)", TRIAL, "binomial", cluster="site")
    assert_same_model(found, model("event ~ t", TRIAL, "binomial", cluster="site"))


def test_the_sites_of_several_responses_are_clusters():
    with says("out of the formulas, and pass cluster='site'"):
        grow(TRIAL, ["y ~ t * arm + (1 | site/id)", "dose ~ t"], "age + sex")
    found = grow(
        TRIAL, ["y ~ t * arm", "dose ~ t"], "age + sex", cluster="site", alpha=0.01, maxdepth=1, seed=1
    )
    assert set(found.nodes.query("leaf")["rule"]) == {"sex = f", "sex = m"}


def test_each_kind_of_model_has_its_function():
    with says("use lmm()"):
        glmm("y ~ t", CLINIC, family="gaussian", group="id")
    with says("A list of them is for longcart()"):
        lmm(BOTH, CLINIC, group="id")
    assert_same_model(grow(CLINIC, BOTH).response("y").model(1), model())


@pytest.mark.parametrize(
    ("phrase", "family"),
    [
        ("one from statsmodels.api.families", sm.families.links.Logit()),
        ("Binomial with the logit link", sm.families.Binomial(sm.families.links.Probit())),
    ],
    ids=named,
)
def test_a_family_of_statsmodels(phrase, family):
    with says(phrase):
        model(data=EVENTS, family=family)
    assert_same_model(
        model(data=EVENTS, family=sm.families.Binomial()), model(data=EVENTS, family="binomial")
    )


@pytest.mark.parametrize(
    ("phrase", "given", "formula"),
    [
        ("leave reml out", {"reml": True}, "y ~ t"),
        ("add offset(log(exposure))", {"weights": "exposure"}, "y ~ t + offset(log(exposure))"),
        ("at most 3 random effects", {"formula": "y ~ t + (poly(t, 3) | id)"}, "y ~ t + (1 | id)"),
    ],
    ids=named,
)
def test_counts_do_without_what_is_gaussian(phrase, given, formula):
    data = COUNTS.assign(exposure=1)
    with says(phrase):
        grow(data, patvars="x", family="poisson", **given)
    found = grow(data, formula, "x", family="poisson")
    assert_same_model(found.model(1), model(data=COUNTS, family="poisson"))


def test_too_many_points_are_left_out():
    with says("is too many for 3 random effects. Leave it out"):
        model("y ~ t + (poly(t, 2) | id)", EVENTS, "binomial", n_points=50)
    found = model("y ~ t + (poly(t, 2) | id)", EVENTS, "binomial")
    assert found.llf >= model(data=EVENTS, family="binomial").llf - 1e-3


def test_a_tiny_arm_is_merged_or_left_out():
    data = TRIAL.assign(arm=TRIAL["arm"].mask(TRIAL["id"] < 3, "other"))
    options = {"formula": "y ~ t * arm", "patvars": "age + sex", "focus": "t:arm"}
    with says("Merge that group with another, or leave its subjects out"):
        grow(data, **options)
    for mended in (data.replace({"arm": {"other": "control"}}), data[data["arm"] != "other"]):
        assert set(grow(mended, **options).nodes.query("leaf")["rule"]) == {"sex = f", "sex = m"}


def test_prune_takes_either_of_its_examples():
    tree = grow(CLINIC)
    with says("as in prune(10) or prune(n_leaves=4)"):
        tree.prune()
    assert_same_tree(tree.prune(10), tree)
    assert_same_tree(tree.prune(n_leaves=4), tree)


PLAN = {"times": [0, 1, 2, 3], "effect": [0, 0.3], "cov_re": [[4, 0], [0, 0.1]], "scale": 1}


@pytest.mark.parametrize(
    ("phrase", "given"),
    [
        ("Check effect", {"effect": [0, 1e-9]}),
        ("such as [[4, 0], [0, 0.1]]", {"cov_re": [[4, 1], [0, 0.1]]}),
        ("must be above 0", {"scale": 0}),
        ("add up to 1", {"shares": [0.5, 0.6]}),
    ],
    ids=named,
)
def test_a_corrected_plan_gives_the_smallest_sample(phrase, given):
    with says(phrase):
        sample_size(0.8, **PLAN | given)
    n = sample_size(0.8, **PLAN, shares=[0.5, 0.5])
    assert power(n - 1, **PLAN) < 0.8 <= power(n, **PLAN)
