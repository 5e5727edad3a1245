"""What the figures draw, and that their text neither overlaps nor is clipped."""

from itertools import combinations

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

from longcart import LongCARTError
from longcart.report.figures import style
from tests.cohorts import clinic, grow, quietly, staircase

DATA = clinic()
FIT = grow(DATA)
LONG = "Baseline_estimated_glomerular_filtration rate, $5 & up to $\\x"


def assert_inside(figure):
    figure.canvas.draw()
    box, page = figure.get_tightbbox(), figure.bbox_inches
    assert np.all(box.min >= -0.01) and np.all(box.max <= page.max + 0.01)


@pytest.mark.parametrize(
    ("leaves", "kind"), [(1, "full"), (2, "full"), (7, "full"), (16, "full"), (5, "compact"), (20, "auto")]
)
def test_nothing_in_a_tree_overlaps(leaves, kind):
    data = staircase(leaves, name=LONG)
    fit = quietly(grow, data, patvars=[LONG])
    figure = fit.plot(style=kind, labels={"y": "W" * 40, "t": "Weeks since randomisation"})
    assert fit.n_leaves == leaves
    assert_inside(figure)
    (ax,) = figure.axes
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    boxes += [panel.get_tightbbox() for panel in ax.child_axes]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert len(ax.child_axes) == leaves * (kind == "full")
    assert len({panel.get_ylim() for panel in ax.child_axes}) <= 1


def test_what_a_tree_says():
    texts = [text.get_text() for text in FIT.plot(labels={"age": "Age"}).axes[0].texts]
    assert {"Age\np < 0.001", "≤ 50", "east or south"} <= set(texts)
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


def sizes(figure):
    figure.canvas.draw()
    return [text.get_fontsize() for text in figure.findobj(Text) if text.get_visible() and text.get_text()]


@pytest.mark.parametrize("leaves", [4, 8, 24])
def test_a_tree_is_legible_on_one_page(leaves):
    data = staircase(leaves).assign(arm=lambda d: d["id"] % 4)
    figure = grow(data, "y ~ t * C(arm)", "x").plot(width=7, title="Figure 1")
    width, height = figure.get_size_inches()
    assert (width, height <= 9.5, min(sizes(figure)) >= 6) == (7, True, True)
    assert [len(panel.lines) for panel in figure.axes[0].child_axes] == [4] * leaves * (leaves <= 8)
    assert_inside(figure)


def test_markers_are_observed_means_and_nothing_else():
    assert not any(line.get_marker() not in ("", "None") for line in FIT.plot_profiles().lines)
    means = FIT.plot_profiles(observed=True).containers[0][0].get_ydata()
    assert_allclose(means.astype(float), DATA[DATA["id"].map(FIT.subgroups) == 4].groupby("t")["y"].mean())


def test_curves_on_the_original_scale():
    fit = quietly(grow, DATA, "log(y) ~ t * arm")
    x, y = fit.plot_profiles(by="arm", scale="original").axes[0].lines[1].get_data()
    assert_allclose(y, np.exp(fit.model(fit.coef().index[0]).predict({"t": x, "arm": "placebo"})))


def test_no_curve_is_black_on_black():
    with pyplot.style.context("dark_background"):
        assert all(sum(to_rgb(line.get_color())) > 0.5 for line in FIT.plot_profiles().lines)


def test_text_is_escaped_for_tex():
    with pyplot.rc_context({"text.usetex": True}):
        assert style.literal("cd4_% ≤ 5") == r"cd4\_\% $\leq$ 5"


def test_a_forest_plot_draws_the_intervals():
    effects = grow(DATA, "y ~ t * arm").contrasts("arm", {"t": 3})
    ax = effects.plot(width=5)
    drawn = [line.get_xdata() for line in ax.lines if line.get_linewidth() == 1.3]
    assert_allclose(drawn, effects.to_frame()[["conf_low", "conf_high"]])
    assert_inside(ax.figure)
