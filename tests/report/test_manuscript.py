"""What a journal's reader sees holds no code and no advice to the analyst."""

import re
from functools import cache

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import longcart
from longcart.report.figures import style
from longcart.report.layout import proportional
from longcart.report.tables import KINDS
from tests.cohorts import clinic, grow, multicentre, quietly

pytestmark = pytest.mark.filterwarnings("ignore::longcart.LongCARTWarning")

CODE = re.compile(
    r"\b(?!(?:log|exp|Var|Corr|P|E)\()[A-Za-z][\w.]*\("  # A call, unless it is ordinary mathematics.
    r"|\w=[\w\"'{]|==|[{}\"^~`]|%in%|\[T\.|\]|\bnp\.|\w_\w"
)
ADVICE = re.compile(
    r"(?i)(?:^|[.;] )(?:use|pass|call|grow|give|add|prune|see)\b|honest|allows? for it|lmerTest"
)
# Every column's name has an underscore, so one that misses its label counts as code.
LABELS = {
    f"{name}_": name.capitalize()
    for name in "t y age sex race arm dose count ill centre trials hits length id".split()
}
RACES = {"east": "Asian", "north": "White", "south": "Black", "west": "Other"}


@cache
def cohort():
    data, rng = clinic(), np.random.default_rng(0)
    chance = 1 / (1 + np.exp((14 - data["y"]) / 4))
    data = data.assign(
        race=data["site"].map(RACES),
        length=pd.Categorical(data["sex"].map({"f": "<6m", "m": "6m+"}), ["<6m", "6m+"], ordered=True),
        count=rng.poisson(data["dose"] * np.exp(data["y"] / 10)),
        ill=np.where(rng.random(len(data)) < chance, "yes", "no"),
        hits=rng.binomial(8, chance),
        trials=8,
        centre=data["id"] % 30,
        y=data["y"] + 8 * (data["arm"] == "drug") * (data["age"] > 50) * data["t"],
    )
    data.loc[:6, "y"] = np.nan
    return data.add_suffix("_")


def tree(formula="y_ ~ t_", patvars=("length_", "race_", "age_"), **options):
    return grow(cohort(), formula, list(patvars), **{"group": "id_", "time": "t_", "maxdepth": 2, **options})


OPTIONS = {
    "spline": {"formula": "log(y_) ~ ns(t_, 2) + scale(age_) + (t_ | id_)", "reml": True},
    "hinge": {"formula": "y_ ~ t_ + pmax(t_ - 1, 0) + I(dose_^2) + cut(age_, c(0, 50, Inf))", "honest": 0.5},
    "polynomial": {"formula": "np.sqrt(y_) ~ poly(t_, 2) * arm_ + I(t_ >= 2) + ave(dose_, id_)"},
    "visits": {"formula": "y_ ~ C(t_) * arm_ + us(t_ | id_)", "focus": "C(t_):arm_"},
    "contrast": {"formula": "y_ ~ t_ * arm_ + ar1(t_ | id_)", "focus": "arm_", "focus_at": {"t_": 3}},
    "margin": {"formula": "y_ ~ t_ + t_:arm_", "cluster": "centre_", "nsim": 1999, "alpha": 0.05},
    "shared": {"formula": "y_ ~ t_ + (1 | centre_/id_)", "shared": "log(dose_)", "weights": "dose_"},
    "rate": {"formula": "count_ ~ t_ + offset(log(dose_))", "family": "poisson", "maxdepth": 1},
    "binary": {"formula": "I(ill_ == 'yes') ~ bs(t_, degree=2)", "family": "binomial", "maxdepth": 1},
    "trials": {"formula": "cbind(hits_, trials_ - hits_) ~ t_", "family": "binomial", "maxdepth": 1},
    "several": {"formula": ["log(y_) ~ t_", "I(count_ / dose_) ~ factor(t_)"]},
}


def exported(table, folder):
    table.save(folder / "table.txt")
    return " ".join((folder / "table.txt").read_text("utf-8").split())


def assert_for_readers(text):
    for pattern in (CODE, ADVICE):
        found = pattern.search(text)
        assert not found, text[max(found.start() - 60, 0) : found.end() + 60]


@pytest.mark.parametrize("name", OPTIONS)
def test_no_export_holds_code_or_advice(name, tmp_path):
    fit = tree(**{"seed": 1, **OPTIONS[name]})
    assert fit.n_leaves > 1
    means = fit.means({"t_": [0, 3]}, labels=LABELS)
    change = fit.contrasts("t_", {"t_": [0, 3]}, labels=LABELS)
    tables = [means, change, change.heterogeneity(), *(fit.table(kind, labels=LABELS) for kind in KINDS)]
    for table in tables:
        assert_for_readers(exported(table, tmp_path))
    assert_for_readers(fit.methods(labels=LABELS))

    one = fit.response("log(y_)") if name == "several" else fit
    # These take no labels, and so show the columns' own names.
    unlabelled = [exported(table, tmp_path) for table in (fit.anova(), one.model(2).anova())]
    for text in [*unlabelled, one.methods()]:
        assert_for_readers(text.replace("_", ""))


def test_resampling_keeps_its_advice_on_screen(tmp_path):
    fit = tree(shared="dose_", maxdepth=1)
    stability = fit.stability(2, seed=1)
    for table in (stability.summary(labels=LABELS), fit.cv_prune(2, seed=1).cv.summary()):
        assert_for_readers(exported(table, tmp_path))
    assert CODE.search(stability.summary().to_text())
    assert "replace=False" in stability._repr_html_()


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        (
            "ns(t_, knots=1)",
            "T by a natural cubic spline, with an interior knot at 1 and boundary knots at 0 and 3",
        ),
        ("bs(t_, knots=c(1, 2), degree=1)", "a linear B-spline, with interior knots at 1 and 2"),
        ("poly(t_, 2)", "T by an orthogonal polynomial of degree 2"),
        ("t_ + I(t_^2)", "fixed effects of T and the square of T"),
        ("t_ + pmax(0, t_ - 2)", "The slope in T could change at 2."),
        ("t_ + I((t_ - 2) * (t_ > 2))", "fixed effects of T and T after 2"),
        ("t_ + ifelse(t_ > 2, t_ - 2, 0)", "The slope in T could change at 2."),
        ("t_ + np.clip(t_ - 2, 0, None)", "The slope in T could change at 2."),
        ("log2(dose_)", "a fixed effect of the base-2 logarithm of Dose"),
        ("center(t_)", "We centred T at 1.50"),
        ("I((age_ - 50) / 10)", "a fixed effect of (Age − 50) / 10"),
        ("cut(age_, c(-Inf, 50, Inf))", "Age into the bands ≤50 and >50, with ≤50 as the reference"),
        ("relevel(factor(t_), ref='2')", "We treated T as categorical, with 2 as the reference."),
        ("cut(age_, c(0, 50.25, 1234))", "the bands >0 to ≤50.25 and >50.25 to ≤1234"),
        ("t_ * arm_", "The reference category was drug for Arm."),
        ("t_ + offset(dose_)", "included Dose as an offset"),
        (
            "t_",
            "We left out 7 further observations because of missing values, which removed 1 subject entirely.",
        ),
    ],
)
def test_the_methods_define_each_term(terms, said):
    model = longcart.lmm(f"y_ ~ {terms}", cohort(), group="id_", time="t_")
    assert said in model.methods(labels=LABELS)


def test_one_variable_is_singular_and_an_offset_is_an_exposure():
    text = tree(**OPTIONS["rate"], patvars=["age_"]).methods(labels=LABELS)
    assert "The only candidate baseline variable was Age." in text
    assert "with Dose as the exposure" in text


def test_rules_read_well_and_frames_keep_theirs():
    fit = tree("count_ ~ t_", ["length_", "race_"])
    table = fit.table("subgroups", labels=LABELS)
    assert "Length: <6m" in table.to_text()
    assert "Length: 6m+; Race: Asian or Black" in table.to_text()
    assert "Length = 6m+ and Race in {Asian, Black}" in list(table.to_frame()["rule"])


def test_a_spline_gives_means_in_place_of_equations():
    fit = tree("y_ ~ ns(t_, 2)")
    text = fit.table("subgroups", labels=LABELS).to_text()
    assert "spline" not in text and "T 3" in text
    for mean in fit.means({"t_": [0, 3]}).to_frame()["estimate"]:
        assert f"{mean:.2f}" in text


def test_every_format_takes_a_caption(tmp_path):
    table, caption = tree().slopes(), "Change per month"
    for method in (table.to_text, table.to_markdown, table.to_html, table.to_latex):
        assert caption in method(caption=caption) and caption not in method()
    for suffix in ("txt", "md", "html", "tex"):
        table.save(tmp_path / f"table.{suffix}", caption=caption)
        assert caption in (tmp_path / f"table.{suffix}").read_text("utf-8")
    table.save(tmp_path / "table.docx", caption=caption)
    file = docx.Document(tmp_path / "table.docx")
    table.add_to(file, caption=caption)
    assert [paragraph.text for paragraph in file.paragraphs].count(caption) == 2


def test_word_leaves_room_for_each_word_of_a_header():
    file, fit = docx.Document(), tree(**OPTIONS["visits"])
    for kind in ("subgroups", "coefficients", "tests"):
        fit.table(kind, labels=LABELS).add_to(file)
    for table in file.tables:
        for cell in table.rows[0].cells:
            assert cell.width.pt - 8 >= 1.25 * 4.5 * max(map(proportional, cell.text.split(" ")))


def test_series_can_be_told_apart():
    strokes = [tuple(style.series(k).values()) for k in range(32)]
    assert len({colour for colour, _ in strokes[:8]}) == 8
    assert len(set(strokes)) == 32


def test_figures_say_what_they_show():
    def texts(figure):
        found = " ".join(text.get_text() for text in figure.findobj(plt.Text))
        plt.close(figure)
        return " ".join(found.split())

    assert "averaged over subjects" in texts(quietly(tree(**OPTIONS["rate"]).plot_profiles).figure)
    assert "(b) T 2 × placebo" in texts(tree(**OPTIONS["visits"]).plot(labels=LABELS))


def test_anova_takes_labels():
    tree = quietly(longcart.longcart, "y ~ t * arm", multicentre(), group="id", patvars="sex", focus="t:arm")
    labels = {"arm": "Treatment"}
    for table in (tree.anova(labels=labels), tree.model(1).anova(labels=labels)):
        assert "Treatment" in str(table)
