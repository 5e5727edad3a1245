"""Saving and loading."""

import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, load, longcart
from longcart.datasets import load_pbcseq
from longcart.report import tables
from tests.cohorts import PATVARS, clinic, grow, quietly

DATA = clinic()
VERSION_1 = Path(__file__).parents[1] / "reference" / "tree-v1.json"
KNOTS = np.array([1.2, 1.6])
FORMULAS = [
    "y ~ t",
    "y ~ bs(t, 3) + center(dose) + C(arm, contr.sum) + (t | id)",
    "log(y) ~ poly(t, 2) * relevel(arm, 'placebo') + scale(dose) + (t || id)",
    "y ~ ns(t, 2) + I(dose - mean(dose)) + offset(log(dose)) + sex",
    "y ~ t + bs(dose, knots=KNOTS) + C(grade, Poly) + I(arm == 'drug')",
    "y ~ cr(dose, 3) + factor(t) - 1",
]


def reloaded(fit, **options):
    fit.save("tree.json")
    return load("tree.json", **options)


def fitted(formula, data=DATA, **options):
    with warnings.catch_warnings(action="ignore", category=LongCARTWarning):
        return longcart(formula, data, group="id", time="t", patvars=PATVARS, **options)


def test_a_new_process_predicts_identically():
    new, expected = clinic(seed=1)[:40].assign(t=lambda d: d["t"].clip(1)), []
    new["dose"] = new["dose"].clip(1.1, 1.9)
    new.to_pickle("new.pkl")
    for k, formula in enumerate(FORMULAS):
        fit = fitted(formula, test="robust")
        fit.save(f"{k}.json")
        expected.append(fit.predict(new).tolist())
    script = f"""
import json, longcart, pandas
new = pandas.read_pickle("new.pkl")
print(json.dumps([longcart.load(f"{{k}}.json").predict(new).tolist() for k in range({len(FORMULAS)})]))
"""
    assert json.loads(subprocess.check_output([sys.executable, "-c", script])) == expected


@pytest.mark.parametrize(
    ("formula", "options"),
    [(FORMULAS[1], {"reml": True}), (FORMULAS[3], {"honest": 0.6, "seed": 1, "nsim": 99, "test": "robust"})],
)
def test_a_loaded_tree_is_whole(formula, options):
    dated = pd.Timestamp("2000-01-01") + pd.to_timedelta(DATA["age"].mask(DATA["id"] % 11 == 0), unit="D")
    fit = fitted(formula, DATA.assign(age=dated), **options)
    copy = reloaded(fit)
    for a, b in ((fit, copy), (fit.prune(200), copy.prune(200))):
        for show in (
            repr,
            lambda f: f.summary(),
            lambda f: f.anova(),
            lambda f: f.tests(2).summary(),
            lambda f: f.model(2).summary(),
        ):
            assert str(show(a)) == str(show(b))
        for kind in tables.KINDS:
            pd.testing.assert_frame_equal(
                a.table(kind).to_frame(), b.table(kind).to_frame(), check_exact=True
            )
    assert copy.anova(fit.prune(1e9)).statistic == fit.anova().statistic
    assert_allclose(*(quietly(one.plot_profiles).lines[-1].get_xydata() for one in (copy, fit)))
    assert len(copy.plot().axes[0].child_axes) == fit.n_leaves
    refitted = [quietly(one.refit, DATA.assign(age=dated)) for one in (copy, fit)]
    assert str(refitted[0].summary()) == str(refitted[1].summary())
    copy.save("again.json")
    assert Path("again.json").read_bytes() == Path("tree.json").read_bytes()


def test_version_1_still_opens():
    fit, pbc = load(VERSION_1), load_pbcseq()
    assert fit.nodes.query("leaf")["rule"].tolist() == [
        "stage0 = 4",
        "stage0 <= 3 and (chol0 <= 346 or missing)",
        "stage0 <= 3 and chol0 > 346",
    ]
    assert fit.llf == pytest.approx(-1418.736036, abs=1e-5)
    assert_allclose(
        fit.predict(pbc.iloc[[0, 5, 40, 900, 1944]]),
        [1.06652919, -0.09751483, 0.57091865, -0.06007135, 1.82578127],
        atol=1e-7,
    )
    assert_allclose(quietly(fit.refit, pbc).tidy().iloc[:, 2:], fit.tidy().iloc[:, 2:], rtol=1e-3, atol=1e-6)
    assert all(len(fit.table(kind).to_frame()) for kind in tables.KINDS if kind != "visits")
    with pytest.raises(LongCARTError, match="older release"):
        fit.table("visits")
    assert fit.prune(1e9).n_leaves == 1
    assert len(fit.plot().axes[0].child_axes) == fit.n_leaves


def test_no_subject_is_in_the_file():
    sizes = []
    for n in (240, 2400):
        data = clinic(n=n).assign(id=lambda d: d["id"].map("patient-{}".format))
        quietly(grow, pd.concat([data, data[:1]]), FORMULAS[1]).save("tree.json")
        text = Path("tree.json").read_text()
        assert "patient" not in text
        sizes.append(len(text))
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize(
    "call",
    [
        lambda f: f.subgroups,
        lambda f: f.resid,
        lambda f: f.fittedvalues,
        lambda f: f.predict(),
        lambda f: f.predict(DATA, type="subject"),
        lambda f: f.model(1).random_effects,
        lambda f: f.anova(nsim=9),
        lambda f: f.stability(),
        lambda f: f.cv_prune(),
        lambda f: f.plot_diagnostics(),
        lambda f: f.plot_profiles(subjects=True),
        lambda f: f.tests().plot("age"),
    ],
)
def test_what_needs_the_data_says_so(call):
    with pytest.raises(LongCARTError, match="needs the data"):
        call(load(VERSION_1))


def test_an_own_function_must_be_passed():
    def bend(t):
        return np.maximum(t - 1, 0)

    fit = longcart("y ~ t + bend(t)", DATA, group="id", patvars=PATVARS)
    with pytest.raises(LongCARTError, match=r"pass functions=\{'bend'"):
        reloaded(fit)
    assert reloaded(fit, functions={"bend": bend}).predict(DATA).equals(fit.predict(DATA))


@pytest.mark.parametrize(
    "call",
    [
        "open('marker', 'w')",
        "np.save('marker', bili)",
        "bili.tofile('marker')",
        "np.os.mkdir('marker')",
        "__import__('os').mkdir('marker')",
    ],
)
def test_a_version_1_file_cannot_call_anything_else(call):
    Path("tree.json").write_text(VERSION_1.read_text().replace("log(bili)", call))
    with pytest.raises(LongCARTError, match=r"not a formula function|damaged"):
        load("tree.json")
    assert os.listdir() == ["tree.json"]


@pytest.mark.parametrize("function", ["open", "np.save", "np.log.__class__", "np.os.getenv", "mean"])
def test_a_file_cannot_call_anything_else(function):
    grow(DATA, "y ~ t + log(dose)").save("tree.json")
    Path("tree.json").write_text(Path("tree.json").read_text().replace('"log"', f'"{function}"'))
    with pytest.raises(LongCARTError, match="not a formula function"):
        load("tree.json")


def test_small_files_cannot_ask_for_much_memory():
    content = json.loads(VERSION_1.read_text())
    wide = json.loads(json.dumps(content))
    wide["design"]["fixed"][1] *= 40
    content["notes"] = [{"$str_array": ["x" * 10**5, *[""] * 10**5]}]
    for edited in (wide, content):
        Path("tree.json").write_text(json.dumps(edited))
        with pytest.raises(LongCARTError, match="damaged"):
            load("tree.json")


def test_a_file_that_may_not_be_written_is_left_alone(monkeypatch):
    def read_only(*_):
        raise PermissionError

    fit = load(VERSION_1)
    Path("tree.json").write_text("old")
    monkeypatch.setattr(os, "open", read_only)  # The tests may run as a user whom no mode stops.
    with pytest.raises(PermissionError):
        fit.save("tree.json")
    assert Path("tree.json").read_text() == "old"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-200], "cut short"),
        (lambda text: text[:10], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "id,y\n1,2", "not a saved longcart tree"),
        (lambda text: '{"cells": []}', "not a saved longcart tree"),
        (lambda text: "[]", "not a saved longcart tree"),
        (lambda text: text.replace('"version":1', '"version":4'), "version 4.* Upgrade longcart"),
        (lambda text: text.replace('"id":3', '"id":30'), "damaged"),
        (lambda text: text.replace('"cov_re"', '"other"'), "damaged: it lacks 'cov_re'"),
        (lambda text: text.replace('"beta":{"$float_array":[', '"beta":{"$float_array":[1,'), "do not match"),
        (
            lambda text: text.replace('"cutoff":2.0', '"cutoff":{"$float":"nan"}'),
            "'cutoff' holds the wrong kind",
        ),
        (lambda text: re.sub(r'"split":{.*?}', '"split":null', text, count=1), "hang from no split"),
        (lambda text: text.replace('"constants":{}', '"constants":{"$pairs":[[-1,0]]}', 1), "damaged"),
    ],
)
def test_bad_files(spoil, message):
    Path("tree.json").write_text(spoil(VERSION_1.read_text()))
    with pytest.raises(LongCARTError, match=message):
        load("tree.json")


def test_a_failed_save_leaves_the_old_file(monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    Path("tree.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        load(VERSION_1).save("tree.json")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"tree.json": "old"}
