"""Shorthands for provoking a message, following its remedy, and comparing the result with the truth.

A remedy is followed outside `says`, where any further warning of the package fails the test.
"""

import re
import warnings
from contextlib import contextmanager

from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, glmm, lmm
from tests.cohorts import clinic, events

CLINIC = clinic(n=120)
EVENTS = events(0, "binomial", n=80)
COUNTS = events(0, "poisson", n=80)


@contextmanager
def says(phrase):
    """The block must give an error or a warning that holds this phrase."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LongCARTWarning)
        errors = []
        try:
            yield
        except LongCARTError as error:
            errors.append(str(error))
    messages = [*errors, *(str(warning.message) for warning in caught)]
    assert any(phrase in message for message in messages), messages


def named(value):
    """A test's id: the words of its phrase or formula."""
    return re.sub(r"\W+", "-", value).strip("-")[:40] if isinstance(value, str) else ""


def model(formula="y ~ t", data=CLINIC, family=None, **options):
    """One mixed model, with a random intercept for each id unless the formula says otherwise."""
    options = options if "|" in formula else {"group": "id", **options}
    return glmm(formula, data, family=family, **options) if family else lmm(formula, data, **options)


def estimates(effects):
    return effects.to_frame()["estimate"].to_numpy()


def assert_same_model(a, b):
    """The same rows, subjects and numbers, whatever the terms are called."""
    assert (a.nobs, a.n_subjects) == (b.nobs, b.n_subjects)
    assert_allclose(a.llf, b.llf, rtol=1e-7)
    assert_allclose(a.params, b.params, rtol=1e-4, atol=1e-6)
    assert_allclose(a.bse, b.bse, rtol=1e-3)
