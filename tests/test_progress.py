"""When a progress bar appears."""

import io
import sys

import pytest

from longcart._common import progress as _progress
from tests.cohorts import clinic, grow


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "progress", "shown"),
    [
        (Terminal, 0, "auto", True),
        (Terminal, 1e9, "auto", False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, "auto", False),
        (io.StringIO, 1e9, True, True),
    ],
)
def test_only_slow_work_that_someone_watches(monkeypatch, capsys, stream, delay, progress, shown):
    monkeypatch.setattr(_progress, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", screen := stream())
    fit = grow(clinic(), progress=progress)
    fit.stability(2, progress=progress)
    fit.cv_prune(2, progress=progress)
    fit.anova(nsim=2, progress=progress)
    labels = ("Growing", "Bootstrapping", "Cross-validating", "Permuting")
    assert all(label in screen.getvalue() for label in labels) if shown else not screen.getvalue()
    assert not capsys.readouterr().out


@pytest.mark.parametrize("formula", ["y ~ t", "y ~ t + (t | id)"])
def test_an_interrupt_in_the_search_is_not_swallowed(monkeypatch, formula):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_progress.Progress, "tick", interrupt)
    with pytest.raises(KeyboardInterrupt):
        grow(clinic(), formula, "age", alpha=0.999)
