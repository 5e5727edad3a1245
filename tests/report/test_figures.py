"""What the figures draw, and that their text neither overlaps nor is clipped."""

from itertools import combinations

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from longcart import LongCARTError
from tests.cohorts import clinic, grow, quietly, staircase

DATA = clinic()
FIT = grow(DATA)
LONG = "Baseline_estimated_glomerular_filtration rate, $5 & up to $\\x"


def assert_inside(figure):
    figure.canvas.draw()
    box, page = figure.get_tightbbox(), figure.bbox_inches
    assert np.all(box.min >= -0.01) and np.all(box.max <= page.max + 0.01)


@pytest.mark.parametrize(
    ("leaves", "style"), [(1, "full"), (2, "full"), (7, "full"), (16, "full"), (5, "compact"), (20, "auto")]
)
def test_nothing_in_a_tree_overlaps(leaves, style):
    data = staircase(leaves, name=LONG)
    fit = quietly(grow, data, patvars=[LONG])
    figure = fit.plot(style=style, labels={"y": "W" * 40, "t": "Weeks since randomisation"})
    assert fit.n_leaves == leaves
    assert_inside(figure)
    (ax,) = figure.axes
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    boxes += [panel.get_tightbbox() for panel in ax.child_axes]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert len(ax.child_axes) == leaves * (style == "full")
    assert len({panel.get_ylim() for panel in ax.child_axes}) <= 1


def test_what_a_tree_says():
    texts = [text.get_text() for text in FIT.plot(labels={"age": "Age"}).axes[0].texts]
    assert {"Age\np < 0.001", "≤ 50", "east, south"} <= set(texts)
    assert "Node 5 (n = 66)\ny = {:.2f} + {:.3f} t".format(*FIT.coef().loc[5]) in texts
    assert sum("holds 2 subgroups" in text.get_text() for text in FIT.plot(maxdepth=1).axes[0].texts) == 2


@pytest.mark.parametrize("curve", ["t", "poly(t, 2)", "ns(t, 2)", "C(t)"])
def test_profiles_are_predictions(curve):
    fit = grow(DATA, f"y ~ {curve} + dose + arm")
    for at, held in (
        ({"dose": 3, "arm": "placebo"},) * 2,
        (None, {"dose": DATA["dose"].mean(), "arm": DATA["arm"].mode()[0]}),
    ):
        x, y = fit.plot_profiles(at=at).lines[1].get_data()
        assert (x.min(), x.max()) == (0, 3)
        assert_allclose(y, fit.model(5).predict({"t": x, **held}))


def test_the_band_at_time_zero_is_the_intercepts_interval():
    vertices = FIT.plot_profiles(level=0.9).collections[0].get_paths()[0].vertices
    at_zero = vertices[vertices[:, 0] == 0, 1]
    assert_allclose([at_zero.min(), at_zero.max()], FIT.model(4).conf_int(0.1).loc["Intercept"])


def test_visits_named_in_words():
    data = DATA.assign(t=DATA["t"].map("visit {}".format))
    fit = grow(data)
    ax = fit.plot_profiles(subjects=True)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [f"visit {k}" for k in range(4)]
    assert_inside(fit.plot())
    assert_inside(fit.plot_diagnostics())


def test_the_score_process_reaches_the_statistic():
    tests = FIT.tests(2)
    *paths, upper, lower = tests.plot("age").lines[:4]
    assert_allclose([np.abs(line.get_ydata()).max() for line in paths], tests.components["statistic"])
    assert upper.get_ydata()[0] == -lower.get_ydata()[0] == pytest.approx(stats.kstwobign.isf(0.001 / 2))
    robust = grow(DATA, test="robust").tests(2)
    assert robust.plot("age").lines[0].get_ydata().max() == pytest.approx(
        robust.variables.loc["age", "statistic"]
    )


LABELS = dict.fromkeys(["age", "site", "y", "t"], LONG)
ONE_PANEL = {
    "profiles": lambda **ax: FIT.plot_profiles(subjects=True, labels=LABELS, **ax),
    "continuous scores": lambda **ax: FIT.tests().plot("age", labels=LABELS, **ax),
    "nominal scores": lambda **ax: FIT.tests().plot("site", labels=LABELS, **ax),
    "pruning": FIT.plot_prune_path,
    "cross-validation": lambda **ax: FIT.cv_prune(3, seed=1).cv.plot(**ax),
}
FIGURES = {
    **ONE_PANEL,
    "panels": lambda: FIT.plot_profiles(panels=True, subjects=True, labels=LABELS),
    "diagnostics": lambda: FIT.plot_diagnostics(labels=LABELS),
    "stability": lambda: FIT.stability(5, seed=1).plot(labels=LABELS),
}


@pytest.mark.parametrize("name", FIGURES)
def test_figures_are_whole_and_leave_matplotlib_alone(name, monkeypatch):
    monkeypatch.setattr(pyplot, "show", None)
    before = dict(matplotlib.rcParams)
    assert_inside(FIGURES[name]().figure)
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize("name", ONE_PANEL)
def test_drawing_on_the_callers_axes(name):
    _, ax = pyplot.subplots()
    assert ONE_PANEL[name](ax=ax) is ax
    assert ax.lines
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIT.plot_profiles(at={"dose": 1}), "not one of the model's variables"),
        (lambda: FIT.tests(2).plot("sex"), "not tested in node 2"),
        (lambda: grow(DATA, "y ~ t + dose", time=None).plot_profiles(), "Pass time="),
    ],
)
def test_what_cannot_be_drawn(call, message):
    with pytest.raises(LongCARTError, match=message):
        call()
