"""The forest plot's counts, tests, whole cohort and line of no effect."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import longcart
from longcart import LongCARTError
from longcart.report import numbers
from tests.cohorts import clinic, grow, multicentre, quietly
from tests.report.reading import written
from tests.report.test_figures import assert_inside

DATA = clinic().assign(four=lambda data: np.array(list("abcd"))[data["id"] % 4])
FIT = quietly(grow, DATA, "y ~ t * arm + arm * grade + four", "sex")
PEOPLE = DATA.groupby("id").first().assign(node=FIT.subgroups)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def counts(ax):
    """The counts of each row that has any, from the top down and from left to right."""
    cells = sorted((t.xy[1], t.xyann[0], int(t.get_text())) for t in ax.texts if t.get_text().isdigit())
    return pd.DataFrame(cells).groupby(0)[2].agg(list).tolist()


def p_values(ax):
    texts = [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
    return [text for text in texts if text.startswith("p ")]


def test_counts_by_arm_also_of_a_loaded_tree(tmp_path):
    FIT.save(tmp_path / "tree.json")
    expected = pd.crosstab(PEOPLE["node"], PEOPLE["arm"])
    for fit in (FIT, longcart.load(tmp_path / "tree.json")):
        ax = fit.contrasts("arm", {"t": 3}, overall=True).plot(counts=True)
        assert counts(ax) == [expected.sum().tolist(), *expected.to_numpy().tolist()]
    assert counts(FIT.slopes().plot(counts="arm")) == expected.to_numpy().tolist()
    assert counts(FIT.contrasts("node").plot(counts="arm")) == [expected.sum().tolist()]


def test_a_row_counts_only_its_own_levels():
    by_grade = pd.crosstab([PEOPLE["node"], PEOPLE["grade"]], PEOPLE["arm"]).to_numpy()
    assert counts(FIT.contrasts("arm", by="grade").plot(counts=True)) == by_grade.tolist()
    assert counts(FIT.contrasts("arm", {"grade": "mid"}).plot(counts=True)) == by_grade[1::3].tolist()
    four = pd.crosstab(PEOPLE["node"], PEOPLE["four"]).to_numpy()
    ax = FIT.contrasts("four").plot(counts=True, heterogeneity=True)
    assert counts(ax) == [[own[0], other] for own in four for other in own[1:]]
    assert_inside(ax.figure)
    assert counts(FIT.means(by="four").plot(counts="four")) == four.reshape(-1, 1).tolist()


@pytest.mark.parametrize("honest", [None, 0.5])
def test_heterogeneity_is_marked_unless_the_tree_is_honest(honest):
    fit = quietly(grow, DATA, "y ~ t * arm + arm * grade", "sex", honest=honest, seed=1)
    mark = "" if honest else " †"
    effect = fit.contrasts("arm", {"t": 3}, by="grade", overall=True)
    ax = effect.plot(heterogeneity=True)
    assert p_values(ax) == [numbers.stated(p) + mark for p in effect.heterogeneity().to_frame()["p_value"]]
    assert ("Not a valid test" in written(ax)) == (not honest)
    assert_inside(ax.figure)
    cohort, *leaves = map(numbers.stated, effect.heterogeneity("grade").to_frame()["p_value"])
    assert p_values(effect.plot(heterogeneity="grade")) == [cohort, *(p + mark for p in leaves)]


def test_a_refitted_tree_states_its_condition():
    other = DATA.assign(y=DATA["y"] + DATA["id"] % 3)
    assert "Valid only if" in written(quietly(FIT.refit, other).slopes().plot(heterogeneity=True))
    assert "Not a valid test" in written(quietly(FIT.refit, DATA).slopes().plot(heterogeneity=True))


def test_the_whole_cohort_is_set_apart():
    ax = FIT.slopes(overall=True).plot()
    assert [label.get_fontweight() for label in ax.get_yticklabels()] == ["bold", "normal", "normal"]
    assert (len(ax.patches), len(FIT.slopes().plot().patches)) == (1, 0)


def test_no_effect_is_marked_only_within_reach():
    def lines(effect):
        ax = effect.plot()
        return [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"], ax.get_xlim()

    for far in (FIT.model(3).slopes(), FIT.means()):
        marked, (low, _) = lines(far)
        assert not marked and low > 2
    assert lines(FIT.contrasts("arm"))[0] == [0]
    model = quietly(longcart.glmm, "count ~ t * arm + (1 | id)", multicentre(), family="poisson")
    assert lines(model.contrasts("arm", {"t": [0, 3]}, scale="original"))[0] == [1]
    marked, (low, _) = lines(model.contrasts("arm", {"t": 0}, scale="original"))
    assert not marked and low > 1


def test_what_cannot_be_shown_is_refused():
    numeric = quietly(grow, DATA.assign(level=DATA["id"] % 3), "y ~ t + arm + level", "sex")
    for effect, options, message in (
        (FIT.slopes(), {"counts": True}, "exactly one baseline factor"),
        (FIT.slopes(), {"counts": "t"}, "counts must name a factor"),
        (FIT.slopes(), {"counts": 1}, "True, False or the name"),
        (FIT.slopes(), {"counts": "four", "width": 3}, "Give a width"),
        (numeric.contrasts("arm", by="level"), {"counts": True}, "a column that holds its categories"),
        (FIT.slopes(), {"heterogeneity": "arm"}, "heterogeneity must name"),
        (FIT.model(1).slopes(), {"heterogeneity": True}, "needs a tree with a split"),
        (FIT.contrasts("node"), {"heterogeneity": True}, "already compares"),
    ):
        with pytest.raises(LongCARTError, match=message):
            effect.plot(**options)
    assert not plt.get_fignums()
