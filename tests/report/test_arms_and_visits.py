"""The tables of arms and of visits, single models' tables and the letters, against counts by pandas."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from longcart import LongCARTError
from longcart.report.formats import word
from tests.cohorts import clinic, grow, quietly, staircase


def trial():
    """Some visits are missed, some subjects have no response, and some lack a ward."""
    data = clinic()
    missed = np.random.default_rng(1).random(len(data)) < 0.1 * data["t"]
    data["y"] = data["y"].mask(missed | (data["id"] % 20 == 0))
    data["ward"] = (data["id"] % 4).mask(data["id"] % 11 == 0)
    return data


DATA = trial()
USED = DATA.dropna(subset="y")
FIT = quietly(grow, DATA, "y ~ t * arm")
MODEL = quietly(longcart.lmm, "y ~ t * arm + age + dose + (1 | id)", DATA, time="t")


def reloaded(fit, path):
    fit.save(path / "tree.json")
    return longcart.load(path / "tree.json")


def said(table):
    return " ".join(table.to_text().split())


def row(table, variable, statistic, level=""):
    frame = table.to_frame().set_index(["variable", "statistic", "level"]).sort_index()
    return frame.loc[(variable, statistic, level)].drop("smd", errors="ignore").astype(float).tolist()


def groups(rows, by):
    people = rows.groupby("id").first()
    return [people, *(own for _, own in people.groupby(by, dropna=False, observed=True))]


@pytest.mark.parametrize("result", [FIT, MODEL], ids=["tree", "model"])
@pytest.mark.parametrize(("by", "data"), [("arm", None), ("arm", DATA), ("ward", DATA), ("grade", DATA)])
def test_arms_are_described_as_pandas_does(result, by, data):
    expected = groups(USED if data is None else DATA, by)
    table = result.table("baseline", by=by, data=data)
    assert row(table, "", "subjects") == [len(own) for own in expected]
    assert_allclose(row(table, "age", "mean"), [own["age"].mean() for own in expected])
    assert_allclose(row(table, "age", "sd"), [own["age"].std() for own in expected])
    covered = "leaves out 12 subjects" if data is None else "all 240 subjects in the data"
    assert covered in said(table)
    assert "data=" not in table.to_latex()


def test_options_of_the_table_of_arms():
    labels = {"ward": "Ward", "age": "Age"}
    table = FIT.table("baseline", by="ward", data=DATA, columns="y", median=True, smd=True, labels=labels)
    expected, frame = groups(DATA, "ward"), table.to_frame()
    assert list(frame)[3:] == ["All", "Ward 0", "Ward 1", "Ward 2", "Ward 3", "Ward missing", "smd"]
    assert row(table, "Age", "q3") == [own["age"].quantile(0.75) for own in expected]
    assert row(table, "sex", "n", "f") == [(own["sex"] == "f").sum() for own in expected]
    assert row(table, "y", "missing")[0] == 12
    ages = [own["age"] for own in expected[1:5]]
    smd = max((a.mean() - b.mean()) / np.sqrt((a.var() + b.var()) / 2) for a in ages for b in ages)
    assert frame.loc[1, "smd"] == pytest.approx(smd)


def test_a_patvar_divides_the_subjects_and_a_loaded_tree_takes_data(tmp_path):
    assert row(FIT.table("baseline", by="site"), "", "subjects") == list(map(len, groups(USED, "site")))
    loaded = reloaded(FIT, tmp_path)
    pd.testing.assert_frame_equal(
        *(fit.table("baseline", by="arm", data=DATA).to_frame() for fit in (loaded, FIT))
    )
    with pytest.raises(LongCARTError, match="Without data="):
        loaded.table("baseline", by="arm")


def test_data_adds_nobody_to_a_table_of_subgroups():
    assert row(FIT.table("baseline", columns="ward", data=DATA), "", "subjects")[0] == FIT.n_subjects
    leaf = FIT.model(4)
    assert row(leaf.table("baseline", by="arm", data=DATA), "", "subjects")[0] == leaf.n_subjects


def test_rows_without_an_id_are_mentioned():
    data = pd.concat([DATA, DATA.head(2).assign(id=np.nan)])
    assert "leaves out 2 rows" in said(MODEL.table("baseline", data=data))


def test_headings_never_collide():
    data = DATA.assign(group=np.where(DATA["id"] % 2, "All", "level"))
    assert list(FIT.table("baseline", by="group", data=data).to_frame())[3:] == [
        "All",
        "group All",
        "group level",
    ]


@pytest.mark.parametrize("kind", ["baseline", "visits"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "t"}, "changes within"),
        ({"by": "dose", "data": DATA}, "changes within"),
        ({"by": "age"}, "the limit is 20"),
        ({"by": "ward"}, "Pass the table as data="),
        ({"by": "wart", "data": DATA}, "Did you mean 'ward'"),
        ({"by": "none", "data": DATA.assign(none=np.nan)}, "missing for every subject"),
        ({"by": ["arm"]}, "one column"),
        ({"by": "arm", "data": DATA.head(40)}, "Pass the table that was fitted"),
    ],
)
def test_a_bad_by_is_refused(kind, options, message):
    with pytest.raises(LongCARTError, match=message):
        FIT.table(kind, **options)


def test_options_that_would_be_ignored_are_refused():
    for call, message in (
        (lambda: FIT.table(by="arm"), "by and data are for"),
        (lambda: FIT.table("visits", median=True), "are for table"),
        (lambda: FIT.table("visits", data=DATA), "Pass by"),
        (lambda: MODEL.table("baseline", smd=True), "Pass by"),
        (lambda: MODEL.table("splits"), "kind must be one of"),
    ):
        with pytest.raises(LongCARTError, match=message):
            call()


def assert_visits(frame, rows, fit, by=None):
    rows = rows.assign(node=rows["id"].map(fit.subgroups)).dropna(subset="node")
    for line in frame.itertuples():
        own = rows if line.node == 1 else rows[rows["node"] == line.node]
        if by and line.group.endswith("missing"):
            own = own[own[by].isna()]
        elif by and line.group != "All":
            own = own[own[by].astype(str).str.removesuffix(".0") == line.group.removeprefix(f"{by} ")]
        assert (line.n, line.subjects) == (own[own["t"] == line.visit]["id"].nunique(), own["id"].nunique())
        assert line.percent == pytest.approx(100 * line.n / (line.subjects or np.nan), nan_ok=True)


@pytest.mark.parametrize(
    ("by", "data", "n_groups"), [(None, None, 1), ("arm", None, 3), ("sex", None, 3), ("ward", DATA, 6)]
)
def test_visits_are_counted_as_pandas_does(by, data, n_groups):
    frame = FIT.table("visits", by=by, data=data).to_frame()
    assert len(frame) == (FIT.n_leaves + 1) * n_groups * 4
    assert_visits(frame, USED, FIT, by)


def test_a_repeated_visit_counts_once_and_an_unknown_one_is_mentioned():
    data = pd.concat([USED, USED.head(30).assign(y=lambda rows: rows["y"] + 0.1)], ignore_index=True)
    data["visit"] = data["t"].mask(data.index < 3)
    fit = quietly(grow, data, "y ~ t * arm", time="visit")
    for source in (None, data):
        table = fit.table("visits", by="arm", data=source)
        assert_visits(table.to_frame(), data.assign(t=data["visit"]), fit, "arm")
        assert "not known for 3 observations" in said(table)


def test_visits_of_a_loaded_tree(tmp_path):
    loaded = reloaded(FIT, tmp_path)
    for by in (None, "arm"):
        assert str(loaded.table("visits", by=by)) == str(FIT.table("visits", by=by))
    with pytest.raises(LongCARTError, match="refit"):
        loaded.table("visits", by="sex")


def test_an_honest_tree_says_whom_it_covers():
    fit = quietly(grow, DATA, "y ~ t * arm", honest=0.5, seed=1)
    for table in (fit.table("visits"), fit.table("baseline", by="arm"), fit.model(1).table()):
        assert f"the {fit.n_subjects} held-out subjects" in said(table)
    assert fit.table("visits").to_frame().query("node == 1")["n"].sum() == fit.nobs
    assert "held-out" not in said(quietly(fit.refit, USED).table("visits"))


def test_each_response_has_its_own_visits():
    data = DATA.assign(z=(clinic()["y"] + DATA["dose"]).mask(DATA["id"] % 9 == 0))
    fit = quietly(grow, data, ["y ~ t * arm", "z ~ t"])
    frame = fit.table("visits", by="arm", data=data).to_frame()
    for name in ("y", "z"):
        assert_visits(frame[frame["response"] == name], data.dropna(subset=name), fit, "arm")
    with pytest.raises(LongCARTError, match="only for the subjects who have 'y'"):
        fit.table("baseline", by="arm")


def test_visits_need_a_schedule():
    with pytest.raises(LongCARTError, match="needs scheduled times"):
        quietly(longcart.lmm, "y ~ t + (1 | id)", USED.assign(t=USED["t"] + USED["dose"] / 9)).table("visits")
    with pytest.raises(LongCARTError, match="Pass time="):
        quietly(longcart.lmm, "y ~ t + dose + (1 | id)", USED).table("visits")


def test_the_tables_of_a_single_model():
    assert_allclose(MODEL.table(level=0.9).to_frame()["conf_low"].dropna(), MODEL.conf_int(0.1)["conf_low"])
    assert f"({MODEL.bse['Intercept']:.2f})" in str(MODEL.table(spread="se"))
    baseline = MODEL.table("baseline")
    assert set(baseline.to_frame()["variable"]) == {"", "arm", "age"}
    assert "changing within subjects: 'dose'" in said(baseline)
    assert set(MODEL.table("baseline", columns="dose").to_frame()["variable"]) == {"", "dose"}
    assert MODEL.table("visits").to_frame()["n"].tolist() == USED.groupby("t").size().tolist()
    assert "ignore that the data chose" in said(FIT.model(4).table())


@pytest.mark.parametrize("median", [False, True])
def test_four_subgroups_fit_on_a_page(median):
    docx = pytest.importorskip("docx")
    data = clinic().assign(enzyme=lambda rows: 37.1 * rows["id"])
    fit = grow(data)
    options = {"columns": "enzyme", "data": data, "labels": {"enzyme": "Alkaline phosphatase (U/L)"}}
    table = fit.table("baseline", median=median, smd=True, **options)
    file = docx.Document()
    table.add_to(file)
    assert (fit.n_leaves, len(file.tables), table.to_latex().count(r"\toprule")) == (4, 1, 1)
    assert sum(column.width.pt for column in file.tables[0].columns) <= word.PAGE + 1
    enzyme = data.groupby("id")["enzyme"].first()
    assert f"{enzyme.quantile(0.75) if median else enzyme.std():.2f}" in str(table)


def test_the_row_of_subjects_is_in_line():
    lines = FIT.prune(n_leaves=2).table("baseline").to_text().splitlines()
    sizes, ages = (next(line for line in lines if line.startswith(name)) for name in ("Subjects", "age"))
    for size, age in zip(re.finditer(r"\d+", sizes), re.finditer(r"[\d.]+ \(.*?\)", ages), strict=True):
        assert abs(sum(size.span()) - sum(age.span())) <= 2


def test_letters_run_from_left_to_right():
    fit = quietly(grow, staircase(28), patvars=["x"], maxdepth=20)
    by_x = staircase(28).groupby("id")["x"].first().groupby(fit.subgroups).mean().sort_values()
    assert [fit.letters()[leaf] for leaf in by_x.index] == [*"ABCDEFGHIJKLMNOPQRSTUVWXYZ", "AA", "AB"]


def test_letters_work_everywhere_even_beside_a_column_named_like_a_leaf():
    fit = grow(clinic().rename(columns={"age": "4"}), patvars=["4", "sex", "site"])
    labels = {"sex": "Sex"} | fit.letters()
    for table in (fit.table(labels=labels), fit.summary(labels=labels), fit.slopes(labels=labels)):
        assert "A: Sex = f and 4 ≤ 50" in str(table)
    figures = fit.plot(labels=labels), fit.plot_profiles(labels=labels).figure
    for figure in figures:
        texts = [text.get_text() for text in figure.findobj(lambda one: hasattr(one, "get_text"))]
        assert not re.search("Node [4-7]", " ".join(texts))
