"""Every option with every member of the result: it works, or it is refused in so many words."""

import functools
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import longcart
from tests.cohorts import multicentre, quietly

FORMULA = "y ~ t * arm"
SEVERAL = {"formula": [FORMULA, "count ~ t * arm"], "family": ["gaussian", "poisson"]}
OPTIONS = {
    "plain": {},
    "robust errors": {"vcov": "robust", "reml": True},
    "focus": {"focus": "t:arm"},
    "honest focus": {"focus": "t:arm", "honest": 0.5, "nsim": 499},
    "focus at": {
        "formula": FORMULA + " + us(t | id)",
        "focus": "arm",
        "focus_at": {"t": 3},
        "shared": "dose",
    },
    "several focus at": SEVERAL | {"focus": "t:arm", "focus_at": {"t": [0, 3]}, "honest": 0.5},
    "shared": {"shared": "dose + age"},
    "honest shared": {"shared": "dose", "honest": 0.5, "focus": "t:arm"},
    "cluster": {"cluster": "site", "honest": 0.5},
    "honest shared cluster": {"shared": "dose", "cluster": "site", "honest": 0.5},
    "nested": {"formula": FORMULA + " + (1 | site/id)", "reml": True},
    "weights": {"weights": "dose", "formula": FORMULA + " + (t | id)"},
    "us": {"formula": FORMULA + " + us(t | id)", "reml": True, "vcov": "kenward-roger"},
    "us shared cluster": {"formula": FORMULA + " + us(t | id)", "shared": "dose", "cluster": "site"},
    "toeph honest focus": {"formula": FORMULA + " + toeph(t | id)", "focus": "t:arm", "honest": 0.5},
    "serial weights": {
        "formula": FORMULA + " + (1 | id) + sp_exp(t | id)",
        "weights": "dose",
        "vcov": "robust",
    },
    "kenward-roger shared": {"shared": "dose", "reml": True, "vcov": "kenward-roger"},
    "several with ar1": SEVERAL | {"formula": [FORMULA + " + ar1(t | id)", "count ~ t * arm"]},
    "binomial": {"formula": "event ~ t * arm", "family": "binomial", "test": "classic"},
    "binomial shared": {"formula": "event ~ t * arm", "family": "binomial", "shared": "dose"},
    "poisson focus": {
        "formula": "count ~ t * arm + offset(log(dose))",
        "family": "poisson",
        "focus": "t:arm",
    },
    "negbinomial cluster": {"formula": "count ~ t * arm", "family": "negbinomial", "cluster": "site"},
    "several": SEVERAL | {"honest": 0.5, "reml": True},
    "several focus cluster": SEVERAL | {"focus": "t:arm", "cluster": "site"},
}
REFUSED = {
    ("binomial", "new visit"): "kind",
    ("binomial shared", "new visit"): "kind",
    ("several", "model"): r"response\(name\)",
    ("several focus at", "model"): r"response\(name\)",
    ("several with ar1", "model"): r"response\(name\)",
    ("several focus cluster", "model"): r"response\(name\)",
}
DATA = multicentre()
NEW = multicentre(seed=1).head(40).assign(id=lambda data: data["id"] + 1000)


EARLIER, LATER = NEW.query("t < 2"), NEW.query("t >= 2")


@functools.cache
def tree(option):
    options = {"formula": FORMULA, "group": "id", "time": "t", "seed": 1, "alpha": 0.01, "maxdepth": 1}
    return longcart.longcart(data=DATA, patvars="age + sex", **options | OPTIONS[option])


def finite(*frames):
    for frame in frames:
        assert len(frame)
        assert np.isfinite(pd.DataFrame(frame).select_dtypes("number")).all().all()


def text(fit, path):
    shown = [fit.summary(), fit.tests().summary(), *map(fit.table, longcart.report.tables.KINDS)]
    for table in shown:
        assert not re.search(r"\bnan\b", str(table), re.IGNORECASE)
        assert all(map(len, (table.to_latex(), table.to_html(), table.to_markdown())))
    assert not re.search(r"\bnan\b", repr(fit) + str(fit.means()), re.IGNORECASE)
    assert "sex" in repr(fit)
    assert "sex" in fit._repr_html_()
    assert "It has 2 subgroups." in fit.methods()


def frames(fit, path):
    finite(fit.coef(), fit.tidy().drop(columns="df"), fit.fittedvalues, fit.prune_path())
    assert (fit.tidy()["df"] > 0).all()  # They are infinite for a z test.
    assert fit.importance()["share"].to_dict() == {"sex": 1.0, "age": 0.0}
    assert fit.resid.shape == fit.fittedvalues.shape
    assert set(fit.subgroups) == {2, 3}


def agreement(fit, path):
    """A figure that two members both report is the same in both."""
    for tree in (fit, *(fit.response(name) for name in fit.tidy().get("response", pd.Series()).unique())):
        whole, nodes, test = [tree.llf, tree.aic, tree.bic], tree.nodes, tree.anova().to_frame()
        for frame in (test, tree.table("comparison").to_frame()):
            assert frame.loc["tree", ["loglik", "aic", "bic"]].tolist() == pytest.approx(whole)
            assert frame.loc["root", "loglik"] == pytest.approx(nodes.loc[1, "loglik"])
        assert tree.prune(n_leaves=1).llf == pytest.approx(nodes.loc[1, "loglik"])
        assert f"Log-likelihood: {tree.llf:.2f}" in str(tree.summary())
        assert f"AIC: {tree.aic:.2f}" in str(tree.summary())
        sizes = nodes.query("leaf")[["n_subjects", "n_obs"]]
        assert sizes.sum().tolist() == [tree.n_subjects, tree.nobs]
        assert tree.subgroups.value_counts().to_dict() == sizes["n_subjects"].to_dict()
        assert tree.table("baseline").to_frame().loc[0, "All"] == tree.n_subjects
        assert tree.fittedvalues.count().sum() == tree.nobs
        assert f"{tree.n_subjects:,} subjects" in tree.methods()
        if "separate random share" in tree.methods():  # Pruning then goes by the half that grew the tree.
            continue
        for step in tree.prune_path().itertuples():
            pruned = tree.prune(step.gamma)
            found = [pruned.n_leaves, pruned.llf, pruned.aic, pruned.improvement]
            assert found == pytest.approx([step.n_leaves, step.loglik, step.aic, step.improvement], abs=1e-6)
        if tree is fit:
            assert tree.prune_path()["gamma"].iloc[-1] == pytest.approx(tree.gamma)


def model(fit, path):
    leaf = fit.model(3)
    finite(leaf.params, leaf.bse, leaf.random_effects, leaf.anova().to_frame()["p_value"], leaf.predict(NEW))
    np.testing.assert_allclose(leaf.params[fit.coef().columns], fit.coef().loc[3])
    assert "t:arm" in str(leaf.summary())


def answers(fit, path):
    effect = fit.contrasts(["t", "arm"], {"t": [0, 1]})
    found = effect.to_frame()
    own = fit.tidy().query("term == 't:arm[T.new]'")
    np.testing.assert_allclose(found[["estimate", "std_error"]], own[["estimate", "std_error"]], rtol=1e-6)
    assert (effect.heterogeneity().to_frame()["p_value"] < 0.05).all()
    others = fit.means({"t": 2}, "arm"), fit.slopes(by="arm"), fit.contrasts("node")
    finite(*(other.to_frame()[["estimate", "conf_low", "conf_high"]] for other in others))
    assert effect.plot().lines


def questions(fit, path):
    asked = {"scale": "original", "population": True, "weights": "proportional", "overall": True}
    means = fit.means({"t": [0, 3]}, **asked)
    change = fit.contrasts("t", {"t": [0, 1, 3]}, "arm", compare="difference", adjust="dunnett", **asked)
    finite(*(one.to_frame()[["estimate", "conf_low", "conf_high"]] for one in (means, change)))
    finite(change.heterogeneity("arm").to_frame()["p_value"], change.heterogeneity().to_frame()["p_value"])
    assert set(change.to_frame()["node"]) == {1, 2, 3}
    assert change.plot().lines


def figures(fit, path):
    assert len(fit.plot().axes[0].child_axes) in (2, 4)
    assert fit.plot_profiles(by="arm", observed=True, subjects=True).axes[0].lines
    assert fit.plot_diagnostics(by_leaf=True).axes
    assert fit.tests().plot("age") is not None


def descriptions(fit, path):
    """The tables of arms and visits, the letters, and a single model's tables."""
    one = fit.response("y") if "response" in fit.tidy() else fit
    leaf, labels = one.model(3), {"t": "Week"} | fit.letters()
    arms = fit.table("baseline", by="arm", smd=True).to_frame()
    assert arms.loc[0, "All"] == arms.loc[0, ["control", "new"]].sum() == fit.n_subjects
    assert fit.table("baseline", by="arm", data=DATA).to_frame().loc[0, "All"] == DATA["id"].nunique()
    for by in ("arm", "sex"):
        visits = one.table("visits", by=by).to_frame().query("node > 1 and group != 'All'")
        assert visits["n"].sum() == one.nobs
    assert "Subjects in B" in str(fit.table("visits", by="arm", labels=labels))
    for table in (leaf.table(labels=labels), leaf.table("baseline", by="arm"), leaf.table("visits")):
        assert not re.search(r"\bnan\b", str(table), re.IGNORECASE)
        assert "sex = m" in str(table)
    np.testing.assert_allclose(leaf.table().to_frame()["estimate"][: len(leaf.params)], leaf.params)
    ax = fit.contrasts("arm", {"t": 3}, overall=True).plot(counts=True, heterogeneity=True, labels=labels)
    assert f"{arms.loc[0, 'new']:.0f}" in [text.get_text() for text in ax.texts]


def predictions(fit, path):
    mean, sharper = fit.predict_interval(LATER), fit.predict_interval(LATER, history=EARLIER)
    finite(mean, sharper, fit.predict(LATER, type="link"), quietly(fit.predict, DATA, type="subject"))
    np.testing.assert_allclose(mean["estimate"], np.ravel(fit.predict(LATER).to_numpy().T))
    np.testing.assert_allclose(
        sharper["estimate"], np.ravel(fit.predict(LATER, history=EARLIER).to_numpy().T)
    )
    assert not np.allclose(mean["estimate"], sharper["estimate"])


def new_visit(fit, path):
    for history in (None, EARLIER):
        mean, visit = (
            fit.predict_interval(LATER, kind=k, history=history) for k in ("confidence", "prediction")
        )
        assert (visit["std_error"].to_numpy() > mean["std_error"].to_numpy()).all()


def pruning(fit, path):
    root = fit.prune(n_leaves=1)
    assert (root.n_leaves, fit.prune(0).n_leaves) == (1, 2)
    assert root.llf < fit.llf
    finite(root.coef(), root.predict(NEW))
    pruned = fit.cv_prune(3, seed=1)
    assert pruned.n_leaves == 2
    assert "3-fold" in str(pruned.cv)


def resampling(fit, path):
    assert "sex" in str(fit.stability(2, seed=1).summary())
    assert fit.anova(nsim=3, seed=1).pvalue == 0.25


def refitting(fit, path):
    other = fit.refit(multicentre(seed=2))
    assert other.n_subjects == DATA["id"].nunique()
    assert 0 < np.abs(other.tidy()["estimate"] - fit.tidy()["estimate"]).max() < 1.5


def saving(fit, path):
    fit.save(path / "tree.json")
    loaded = longcart.load(path / "tree.json")
    for member in (repr, lambda f: str(f.summary()), lambda f: str(f.table()), lambda f: f.methods()):
        assert member(loaded) == member(fit)
    for member in (
        lambda f: f.predict_interval(NEW),
        lambda f: f.slopes(by="arm").to_frame(),
        lambda f: f.means({"t": 3}, scale="original", population=True, weights="proportional").to_frame(),
        lambda f: f.table("visits", by="arm").to_frame(),
        lambda f: f.shared,
        lambda f: f.prune_path(),
    ):
        pd.testing.assert_frame_equal(member(loaded), member(fit))
    assert loaded.plot().axes[0].child_axes
    assert loaded.refit(multicentre(seed=2)).n_leaves == 2


def pickling(fit, path):
    """What a result has worked out on the way, as for its summary, goes into a pickle too."""
    shown = str(fit.summary()), str(fit.means())
    copy = pickle.loads(pickle.dumps(fit))
    assert (str(copy.summary()), str(copy.means())) == shown


MEMBERS = [
    text,
    frames,
    agreement,
    model,
    answers,
    questions,
    figures,
    descriptions,
    predictions,
    new_visit,
    pruning,
    resampling,
    refitting,
    saving,
    pickling,
]


@pytest.mark.parametrize("member", MEMBERS)
@pytest.mark.parametrize("option", OPTIONS)
def test_each_option_with_each_member(option, member, tmp_path):
    fit = tree(option)
    assert fit.nodes.loc[1, "variable"] == "sex"
    if refusal := REFUSED.get((option, member.__name__.replace("_", " "))):
        with pytest.raises(longcart.LongCARTError, match=refusal):
            member(fit, tmp_path)
    else:
        member(fit, tmp_path)
