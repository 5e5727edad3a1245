"""Every number that is printed, in any units, reads back as the true one."""

import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from longcart.report import numbers, tables
from tests.cohorts import clinic, grow

DATA = clinic(n=120)
NUMBER = re.compile(r"(?<![\w.\[])(?:[-−] ?)?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?(?<!,)")


def read(text):
    """Each number, and half a unit of its last digit."""
    for found in NUMBER.findall(text):
        found = found.replace("−", "-").replace(",", "").replace(" ", "")
        digits, _, exponent = found.partition("e")
        yield float(found), 0.5 * 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def estimates(fit):
    """What depends on the units, each with the size against which its precision is judged."""
    for node in fit.nodes.index:
        model = fit.model(node)
        for row in model.tidy().itertuples():
            for value in (row.estimate, row.std_error, row.conf_low, row.conf_high):
                yield value, max(abs(value), 4 * row.std_error)
        for variance in (model.scale, model.cov_re.iloc[0, 0]):
            yield from ((variance, variance), (variance**0.5, variance**0.5))


def others(fit, data):
    """Everything else that may be printed, worked out from the public members and the data."""
    values = [
        fit.llf,
        fit.aic,
        fit.bic,
        fit.improvement,
        fit.gamma,
        fit.anova().statistic,
        0.001,
        0.5,
        999,
        data["t"].mean(),
    ]
    frames = [fit.nodes, fit.anova().to_frame()]
    people = data.groupby("id").first()
    for node in fit.nodes.index:
        model = fit.model(node)
        values += [model.llf, model.aic, model.bic, 100 * model.n_subjects / fit.n_subjects]
        frames += [model.tidy()[["df", "statistic", "p_value"]]]
        frames += [fit.tests(node).variables, fit.tests(node).components] if node == 1 else []
    for group in (people, *(rows for _, rows in people.groupby(fit.subgroups))):
        values += [
            group["age"].mean(),
            group["age"].std(),
            *(100 * group["sex"].value_counts(normalize=True)),
        ]
    for frame in frames:
        values += list(frame.select_dtypes("number").to_numpy(float, na_value=np.nan).ravel())
    return [(value, np.inf) for value in values]


def assert_true(text, truths):
    values, sizes = np.array(truths).T
    for number, half in read(text.replace(" 0 (0.0)", "")):
        is_count = half == 0.5 and 0 < number <= len(DATA)
        near = np.abs(np.abs(values) - abs(number)) <= half * (1 + 1e-9) + 1e-12 * abs(number)
        near &= (number * values >= 0) & (half <= 0.06 * sizes)
        assert is_count or (near & (np.isfinite(sizes) | (number != 0))).any(), f"{number} in\n{text}"


@settings(max_examples=12)
@given(*[st.floats(-8, 8)] * 3)
@example(-8, 8, -8)
@example(8, -8, 8)
def test_every_printed_number_is_true(y_unit, t_unit, age_unit):
    data = DATA.assign(y=DATA["y"] * 10**y_unit, t=DATA["t"] * 10**t_unit, age=DATA["age"] * 10**age_unit)
    fit = grow(data, patvars="age + sex", maxdepth=1, vcov="robust", test="robust")
    truths = [*estimates(fit), *others(fit, data)]
    for shown in (
        *(fit.table(kind) for kind in tables.KINDS if kind != "visits"),
        fit.table(spread="se"),
        fit.summary(),
        fit.model(2).summary(),
    ):
        assert_true(str(shown), truths)
    visits = str(fit.table("visits")).replace(" t 0 ", "")  # That 0 is exact, and has lost no digits.
    assert_true(visits, [*truths, *((value, np.inf) for value in (100, *data["t"].unique()))])
    assert_true(repr(fit), truths)
    assert_true(str(fit.slopes()), truths)
    for kind, term in (("estimate", "t"), ("conf_low", "Intercept")):  # Nothing true is left out, either.
        true = fit.tidy().set_index("term").loc[term, kind].iloc[0]
        assert any(abs(number - true) <= half * (1 + 1e-9) for number, half in read(str(fit.table())))


def test_the_check_sees_a_wrong_or_empty_number():
    for text in ("0.00", "0.0013", "-0.0012"):
        with pytest.raises(AssertionError):
            assert_true(text, [(0.00123, 0.00123)])
    assert_true("0.0012", [(0.00123, 0.00123)])


def test_a_ratio_is_never_printed_as_zero():
    assert numbers.with_interval(0.31, 0.0012, 2e7, 2, of_ratios=True) == "0.31 (0.0012, 2.0e+07)"


def test_a_limit_that_would_round_to_zero_shows_its_side():
    assert numbers.with_interval(-0.009, -0.018, -0.000497, 3) == "-0.009 (-0.018, -0.0005)"
    assert numbers.with_interval(1, 0.0, 2, 1) == "1.0 (0.0, 2.0)"
