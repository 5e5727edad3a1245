"""A program written against release 0.1 gives the answers that it gave then."""

import json

import pytest

from tests.releases import program_0_1

RECORDED = json.loads((program_0_1.REFERENCE / "release-0.1.json").read_text())


def assert_kept(now, then, where):
    """A later release may add keys, and must keep the rest. Optimisers stop within about 1e-6."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_kept(now[key], value, f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for k, (a, b) in enumerate(zip(now, then, strict=True)):
            assert_kept(a, b, f"{where}/{k}")
    else:
        assert now == (pytest.approx(then, rel=1e-5, abs=1e-9) if isinstance(then, float) else then), where


@pytest.mark.parametrize("section", program_0_1.SECTIONS)
def test_answers_are_kept(section):
    assert_kept(program_0_1.run(section), RECORDED[section], section)
