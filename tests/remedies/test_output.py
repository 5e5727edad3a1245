"""Tables, figures and saved trees that are asked for as a message says hold the right things."""

import pickle
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from longcart import load, longcart
from longcart.datasets import load_pbcseq
from tests.cohorts import PATVARS, assert_same_tree, grow, multicentre, quietly
from tests.remedies.following import CLINIC, assert_same_model, estimates, model, named, says

TREE = grow(CLINIC)
BOTH = grow(CLINIC, ["y ~ t", "dose ~ t"])
VERSION_1 = Path(__file__).parents[1] / "reference" / "tree-v1.json"


def reopened(tree, **options):
    tree.save("tree.json")
    return load("tree.json", **options)


def axes(size=6):
    return pyplot.subplots(figsize=(size, size))[1]


def texts(ax):
    return " ".join(text.get_text() for text in ax.texts)


# Tables


@pytest.mark.parametrize(
    ("phrase", "path", "label"),
    [
        ("a folder that exists", "absent/table.tex", "tab:tree"),
        ("End its name with one of", "table.latex", "tab:tree"),
        ("such as 'tab:tree'", "table.tex", "my table}"),
    ],
    ids=named,
)
def test_a_table_is_saved(phrase, path, label):
    table = TREE.table()
    with says(phrase):
        table.save(path, label=label)
    table.save("table.tex", label="tab:tree")
    assert Path("table.tex").read_text(encoding="utf-8").strip() == table.to_latex(label="tab:tree").strip()


def test_a_table_is_added_to_a_document():
    with says("takes a docx.Document()"):
        TREE.table().add_to("paper.docx")
    document = docx.Document()
    TREE.table().add_to(document)
    assert len(document.tables) == 1


def test_labels_are_a_dict():
    with says("labels must be a dict"):
        TREE.table(labels=["Sex at birth"])
    assert "Sex at birth" in str(TREE.table(labels={"sex": "Sex at birth"}))


def test_further_columns_of_the_baseline_table():
    with says('are for table("baseline")'):
        TREE.table(columns=["arm"])
    with says("Pass the table as data="):
        TREE.table("baseline", columns=["arm"])
    with says("Name them in columns"):
        TREE.table("baseline", data=CLINIC)
    with says("Pass the table that was fitted"):
        TREE.table("baseline", columns=["arm"], data=CLINIC.head(40))
    truth = grow(CLINIC, patvars=[*PATVARS, "arm"]).table("baseline")
    assert TREE.table("baseline", columns=["arm"], data=CLINIC).to_frame().equals(truth.to_frame())


def test_the_baseline_of_a_column_that_changes():
    data = CLINIC.rename(columns={"t": "w"}).drop(index=[0, 4, 8])
    with says("pass as time= a column"):
        grow(data, "y ~ w + dose", time=None).table("baseline", columns=["dose"])
    tree = grow(data, "y ~ w + dose", time="w")
    with says("add a column that holds the value at baseline alone"):
        tree.table("baseline", columns=["dose"])
    data["first_dose"] = data["dose"].where(data["w"] == 0)
    table = tree.table("baseline", columns=["first_dose"], data=data, digits=3)
    assert f"{data['first_dose'].mean():.3f}" in str(table)


# Figures


def test_profiles_need_a_time_in_order():
    visits = ["start", "middle", "late", "end"]
    data = CLINIC.assign(v=np.array(visits)[CLINIC["t"]])
    with says("Pass time= when you fit"):
        model("y ~ v + dose + age", data).plot_profiles()
    with says("Make it an ordered categorical"):
        model("y ~ v", data, time="v").plot_profiles()
    data["v"] = pd.Categorical(data["v"], visits, ordered=True)
    ax = model("y ~ v", data, time="v").plot_profiles()
    assert [label.get_text() for label in ax.get_xticklabels()] == visits


def test_fewer_curves_are_chosen():
    fit = model("y ~ t + site + sex + arm", time="t")
    with says("Choose some levels in at"):
        fit.plot_profiles(by=["site", "sex", "arm"])
    with says("which is the curves' axis"):
        fit.plot_profiles(by="t")
    ax = fit.plot_profiles(by=["site", "sex", "arm"], at={"site": ["east"]}, observed=False)
    starts = sorted(line.get_ydata()[0] for line in ax.lines if len(line.get_ydata()))
    assert_allclose(starts, sorted(estimates(fit.means({"t": 0, "site": "east"}, by=["sex", "arm"]))))


def test_a_tree_gets_larger_axes_or_less_depth():
    with says("Use larger axes, or maxdepth="):
        TREE.plot(ax=axes(2.5))
    TREE.plot(ax=(large := axes(10)))
    TREE.plot(ax=(small := axes(2.5)), maxdepth=1)
    assert "east" in texts(large)
    assert "sex" in texts(small)
    assert "east" not in texts(small)


def test_panels_make_their_own_figure():
    with says("Leave out ax, or panels"):
        TREE.plot_profiles(panels=True, ax=axes())
    assert len(TREE.plot_profiles(panels=True).axes) == TREE.n_leaves


@pytest.mark.parametrize(
    ("phrase", "draw"),
    [
        ("Several responses need panels", lambda tree, ax: tree.plot_profiles(panels=False, ax=ax)),
        ("Several responses need a panel each", lambda tree, ax: tree.means().plot(ax=ax)),
    ],
    ids=named,
)
def test_one_response_fits_on_one_axes(phrase, draw):
    with says(phrase):
        draw(BOTH, axes())
    draw(BOTH.response("y"), ax := axes())
    assert ax.has_data()


def test_a_forest_gets_fewer_rows():
    with says("Give at fewer values"):
        TREE.means({"t": np.linspace(0, 3, 100)}).plot()
    TREE.means({"t": [0, 3]}).plot(ax=(ax := axes()))
    assert ax.has_data()


def test_a_response_is_chosen_by_name():
    with says("response(name).model(2)"):
        BOTH.model(2)
    with says("Its responses are 'y', 'dose'"):
        BOTH.response("Y")
    assert_same_model(BOTH.response("y").model(2), TREE.model(2))


# Saved trees


def test_a_saved_tree_gets_its_data_back():
    saved = reopened(TREE)
    with says("Call refit(data) on it first, or keep results with pickle"):
        _ = saved.fittedvalues
    assert_allclose(saved.refit(CLINIC).fittedvalues, TREE.fittedvalues)
    assert_allclose(pickle.loads(pickle.dumps(TREE)).fittedvalues, TREE.fittedvalues)


def test_a_saved_tree_with_shared_terms_is_pruned():
    tree = grow(CLINIC, shared="dose")
    with says("Prune before saving, or call refit(data) first"):
        reopened(tree).prune(n_leaves=2)
    truth = tree.prune(n_leaves=2)
    assert_same_tree(reopened(truth), truth)
    assert_same_tree(reopened(tree).refit(CLINIC).prune(n_leaves=2), truth, rtol=1e-6)


def test_a_saved_tree_gets_its_sites_back():
    data = multicentre(n=160)
    tree = grow(data, "y ~ t * arm + (1 | site/id)", "sex", alpha=0.05, seed=1)
    saved, new = reopened(tree), data.head(4).assign(id=-1)
    with says("To use what the fit knew of them, call refit(data)"):
        saved.predict(new, history=new)
    assert_allclose(saved.refit(data).predict(new, history=new), tree.predict(new, history=new), rtol=1e-5)


def bend(t, options=None):
    return np.maximum(t - 1, 0)


def test_a_saved_tree_is_given_its_function():
    tree = longcart("y ~ t + bend(t)", CLINIC, group="id", patvars=PATVARS)
    with says("pass functions={'bend': ...}"):
        reopened(tree)
    assert_allclose(reopened(tree, functions={"bend": bend}).predict(CLINIC), tree.predict(CLINIC))


def test_what_cannot_be_saved_is_pickled():
    how = range(2)  # noqa: F841 (the formula reads it)
    tree = longcart("y ~ t + bend(t, how)", CLINIC, group="id", patvars=PATVARS)
    with says("or use pickle"):
        tree.save("tree.json")
    assert_allclose(pickle.loads(pickle.dumps(tree)).predict(CLINIC), tree.predict(CLINIC))


def test_a_version_1_file_is_made_exact_by_its_data():
    saved, pbc = load(VERSION_1), load_pbcseq()
    at = {"years": 2, "age": 50, "albumin": 3.5, "trt": 1}
    with says("Give its values in at"):
        saved.means()
    with says("For exact results, call refit(data) first"):
        saved.means(at)
    with says("Call refit(data) first, or leave out median"):
        saved.table("baseline", median=True)
    refitted = quietly(saved.refit, pbc)  # That tree's model lacks the random slopes that these data need.
    assert_allclose(estimates(refitted.means(at)), estimates(quietly(saved.means, at)), atol=1e-4)
    assert f"{pbc.groupby('id')['age'].first().median():.2f}" in str(refitted.table("baseline", median=True))


def test_a_covariate_that_only_one_response_holds_is_described_from_the_data():
    data = multicentre().assign(y=lambda d: d["y"].where(d["id"] > 20), other=lambda d: d["count"] ** 0.5)
    fit = quietly(longcart, ["y ~ t * arm", "other ~ t"], data, group="id", time="t", patvars="sex")
    with says("only for the subjects who have 'y'"):
        fit.table("baseline", columns="arm")
    assert "Missing" not in str(fit.table("baseline", columns="arm", data=data))
