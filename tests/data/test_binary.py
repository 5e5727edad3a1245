"""The labels of a binary response mean the same in the fit, in a history and in another cohort."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, glmm, load
from tests.cohorts import events, grow, quietly

DATA = events(0, "binomial", n=150, level=-1, shift=2.0)
NEW = DATA[DATA["id"] < 6].assign(id=lambda data: data["id"] + 1000)


def coded(data, no, yes, categorical=False):
    labels = data["y"].map({0: no, 1: yes})
    return data.assign(b=pd.Categorical(labels, [no, yes]) if categorical else labels)


def tree(data, response="b"):
    return grow(data, f"{response} ~ t", "x", family="binomial", maxdepth=1)


PLAIN = tree(DATA, "y")
LABELS = [
    (0, 1),
    (False, True),
    (1, 2),
    (2, 1),
    (1, 0),
    ("no", "yes"),
    ("well", "ill"),
    ("1", "2"),
    ("-", "+"),
]


@settings(max_examples=30)
@given(st.sampled_from(LABELS), st.booleans(), st.booleans(), st.booleans())
def test_any_coding_gives_the_same_probabilities(labels, compared, later_categorical, saved):
    data = coded(DATA, *labels, categorical=True)
    fit = quietly(tree, data, f"I(b == {labels[1]!r})" if compared else "b")
    if saved:
        fit.save("tree.json")
        fit = load("tree.json")
    assert_allclose(fit.predict(NEW), PLAIN.predict(NEW), atol=1e-6)
    for visits in (NEW, NEW[NEW["y"] == 0], NEW[NEW["y"] == 1]):
        found = fit.predict(NEW, history=coded(visits, *labels, later_categorical))
        assert_allclose(found, PLAIN.predict(NEW, history=visits), atol=1e-6)
    again = fit.refit(coded(DATA, *labels, later_categorical))
    assert_allclose(again.predict(NEW), PLAIN.predict(NEW), atol=1e-4)


@pytest.mark.parametrize("label", ["Yes", 1, True])
def test_a_label_that_a_comparison_never_saw_is_refused(label):
    fit = tree(coded(DATA, "no", "yes"), "I(b == 'yes')")
    fit.save("tree.json")
    for one in (fit, load("tree.json")):
        with pytest.raises(
            LongCARTError, match=f"'b' has {label!r}, but the model was fitted with 'no', 'yes'"
        ):
            one.predict(NEW, history=NEW.assign(b=label))
        with pytest.raises(LongCARTError, match=f"'b' has .*{label!r}"):
            one.refit(coded(DATA, 0 if label != "Yes" else "no", label).astype({"b": type(label)}))


def test_other_labels_than_the_fits():
    fit = tree(coded(DATA, "no", "yes"))
    with pytest.raises(LongCARTError, match=r"has 'No', 'Yes', but .* the two labels 'no', 'yes'"):
        fit.refit(coded(DATA, "No", "Yes"))
    with pytest.warns(LongCARTWarning, match="1 and True were read as 'yes'"):
        assert_allclose(
            fit.predict(NEW, history=coded(NEW, 0, 1)), PLAIN.predict(NEW, history=NEW), atol=1e-6
        )


def with_a_fifth(label):
    data = coded(DATA, "no", "yes")
    return data.assign(b=data["b"].mask(np.arange(len(data)) % 25 < 5, label))


def model(data, response="b"):
    return glmm(f"{response} ~ t", data, family="binomial", group="id")


@pytest.mark.parametrize("response", ["b", "I(b == 'yes')"])
@pytest.mark.parametrize("blank", [".", "NA"])
def test_blanks_among_labels_are_missing(blank, response):
    with pytest.warns(LongCARTWarning, match="in 150 rows, which was read as missing"):
        found = model(with_a_fifth(blank), response)
    assert_allclose(found.params, model(with_a_fifth(None)).params)


def test_the_advice_for_a_third_label_is_safe():
    with pytest.raises(LongCARTError, match=r"data.replace\({'b': {'unknown': None}}\)") as error:
        model(with_a_fifth("unknown"))
    assert "I(b" not in str(error.value)
    mended = with_a_fifth("unknown").replace({"b": {"unknown": None}})
    assert_allclose(model(mended).params, model(with_a_fifth(None)).params)
    with pytest.warns(LongCARTWarning, match="'unknown', which the response counts as an outcome"):
        model(with_a_fifth("unknown"), "I(b == 'yes')")
    with pytest.raises(LongCARTError, match="differ only in case, spaces or encoding"):
        model(with_a_fifth("yes "))
    with pytest.raises(LongCARTError, match=r"is 'yes' in every row that has a value.*isin\(\['yes'\]\)"):
        model(coded(DATA, None, "yes"))


def test_the_event_is_named_wherever_it_is_reported():
    data = DATA.assign(b=pd.Categorical.from_codes(1 - DATA["y"], ["Yes", "No"]))
    with pytest.warns(LongCARTWarning, match=r"The event of 'b' is 'No'.*I\(b == 'Yes'\)"):
        fit = tree(data)
    change = fit.contrasts("t", {"t": [0, 1]}, scale="original")
    for shown in (fit, fit.means(), change, fit.table("subgroups"), change.plot().get_xlabel()):
        assert "b = No" in str(shown)
    assert "b = No" in str(quietly(grow, data, "b ~ t", "x", family="binomial", focus="t"))
    assert_allclose(tree(data, "I(b == 'Yes')").coef(), PLAIN.coef())
