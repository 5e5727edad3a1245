"""A program written against a release gives the answers that it gave then, and its saved trees open."""

import json

import pytest

import longcart
from tests.cohorts import quietly
from tests.releases import program_0_1, program_0_2, program_0_3

REFERENCE = program_0_1.REFERENCE
RECORDED = {v: json.loads((REFERENCE / f"release-{v}.json").read_text()) for v in ("0.1", "0.2", "0.3")}


# Recorded answers that were wrong, each with the test that checks the right one.
CORRECTED = {
    "version2/shared/history": "test_a_fits_own_rows_as_history_give_its_subjects_values",
    "version2/cluster/heterogeneity": "test_three_subgroups_in_the_same_sites_have_the_test_of_one_model",
    "version2/shared/cross-validation": "test_each_size_is_scored_with_its_own_shared_coefficients",
    "version2/cluster/cross-validation": "test_each_size_is_scored_with_its_own_shared_coefficients",
    "trees/honest/subject": "test_those_who_grew_an_honest_tree_get_their_own_effects",
}


def assert_kept(now, then, where):
    """A later release may add keys, and must keep the rest. Optimisers stop within about 1e-6."""
    if where in CORRECTED:
        return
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
def test_release_0_1(section):
    assert_kept(program_0_1.run(section), RECORDED["0.1"][section], section)


@pytest.mark.parametrize("name", program_0_2.TREES)
def test_release_0_2(name):
    fit, then = program_0_2.grow(name), RECORDED["0.2"][name]
    for tree in (fit, longcart.load(REFERENCE / f"{name}.json")):
        assert_kept(quietly(program_0_2.answers, tree), then["answers"], name)
    assert_kept(quietly(program_0_2.resampled, fit), then["resampled"], name)


@pytest.mark.parametrize("name", program_0_3.TREES)
def test_release_0_3(name):
    fit, then = program_0_3.grow(name), RECORDED["0.3"][name]
    for tree in (fit, longcart.load(REFERENCE / "version3" / f"{name}.json")):
        assert_kept(quietly(program_0_3.answers, tree, name), then["answers"], name)
    assert_kept(quietly(program_0_3.with_data, fit), then["with data"], name)


def test_the_single_models_of_release_0_3():
    assert_kept(quietly(program_0_3.models), RECORDED["0.3"]["models"], "models")
