"""Shared terms, sites and weights, and the combinations that are refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from longcart import LongCARTError, LongCARTWarning
from longcart.tree import alternation
from tests.cohorts import assert_same_tree, grow, multicentre, quietly

DATA = multicentre()
FIRST = DATA.index == 0


def tree(data=DATA, formula="y ~ t * arm", **options):
    return grow(data, formula, **{"patvars": "age + sex", **options})


def test_a_shared_term_removes_the_splits_that_it_would_cause():
    data = DATA.assign(y=DATA["y"] + 0.1 * DATA["age"])
    assert "age" in set(tree(data).nodes["variable"])
    fit = tree(data, shared="age")
    assert fit.nodes["variable"].dropna().tolist() == ["sex"]
    assert fit.shared.loc["age", "conf_low"] < 0.1 < fit.shared.loc["age", "conf_high"]
    whole = longcart.lmm("y ~ t * arm + age", data, group="id")
    assert_allclose(fit.prune(n_leaves=1).shared["estimate"], whole.params["age"], rtol=1e-6)
    assert fit.prune(n_leaves=1).llf == pytest.approx(whole.llf)


def test_a_shared_term_that_the_leaves_absorb():
    with pytest.warns(LongCARTWarning, match="cannot be told from the subgroups"):
        fit = tree(shared="sex + dose")
    assert fit.shared["estimate"].isna().to_dict() == {"sex[T.m]": True, "dose": False}
    assert_allclose(fit.predict(DATA), tree(shared="dose").predict(DATA), atol=1e-5)


def test_an_alternation_that_never_settles_says_so(monkeypatch):
    turns = iter([0, 1, 2, 1])
    monkeypatch.setattr(alternation, "_shape", lambda root: next(turns))
    with pytest.warns(LongCARTWarning, match="did not settle"):
        assert tree(shared="dose").n_leaves == 2


def test_ids_need_be_unique_only_within_a_site():
    formula = "y ~ t * arm + (1 | site/id)"
    assert_same_tree(tree(DATA.assign(id=DATA["id"] // 40), formula), tree(DATA, formula), rtol=1e-6)


def test_sites_stay_whole_in_an_honest_share():
    kept = tree(cluster="site", honest=0.5, seed=1, alpha=0.05).subgroups.index
    assert set(pd.Series(kept % 40).value_counts()) == {10}


def test_equal_weights_only_rescale_the_error_variance():
    plain, weighted = tree(), tree(DATA.assign(w=4), weights="w")
    assert_same_tree(plain, weighted)
    assert weighted.model(2).scale == pytest.approx(4 * plain.model(2).scale)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"shared": "arm"}, "arm.* both"),
        (DATA, {"shared": "nothing"}, "nothing"),
        (DATA.assign(site=DATA["site"].mask(FIRST, 7)), {"cluster": "site"}, "changes within 1 subject"),
        (DATA.assign(site=DATA["site"].mask(DATA["id"] == 3)), {"cluster": "site"}, "missing for 1 subject"),
        (DATA.assign(site=DATA["site"] % 4), {"cluster": "site"}, r'shared="C\(site\)"'),
        (DATA, {"formula": "y ~ t + (1 | id) + (1 | t)"}, "crossed"),
        (DATA, {"formula": "y ~ t + (1 | site/id)", "cluster": "age"}, "one level of sites"),
        (DATA, {"cluster": "site", "test": "classic"}, "does not keep its level with sites"),
        (DATA.assign(w=1.0 - FIRST), {"weights": "w"}, "'w'.* 1 row"),
        (DATA.assign(w=1.0 - 2 * FIRST), {"weights": "w"}, "'w'.* 1 row"),
        (DATA.assign(w=np.where(FIRST, np.nan, 1)), {"weights": "w"}, "'w'.* 1 row"),
        (DATA, {"formula": "count ~ t", "family": "poisson", "weights": "dose"}, r"cbind\("),
        (DATA, {"formula": "count ~ t + (1 | site/id)", "family": "poisson"}, "cluster="),
        (DATA, {"formula": "count ~ t", "family": "poisson", "reml": True}, "leave reml out"),
    ],
)
def test_what_is_refused(data, options, message):
    with pytest.raises(LongCARTError, match=message):
        quietly(tree, data, **options)
