"""The bundled cohort and the simulators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from longcart import datasets, lmm


def test_pbc():
    pbc = datasets.load_pbcseq()
    first = pbc.groupby("id").head(1)
    assert (first["years"] == 0).all()
    assert first["bili0"].equals(first["bili"])
    assert first["trt"].value_counts().to_dict() == {1: 158, 0: 154}
    assert pbc.filter(regex="0$").groupby(pbc["id"]).nunique().max(axis=None) == 1
    assert first["edema0"].value_counts(sort=False).to_dict() == {"none": 247, "mild": 44, "resistant": 21}


@pytest.mark.parametrize("name", [name for name in datasets.__all__ if name.startswith("simulate")])
def test_simulators_are_seeded(name):
    simulate = getattr(datasets, name)
    assert simulate(seed=1).equals(simulate(seed=1))
    assert not simulate(seed=1).equals(simulate(seed=2))


@pytest.mark.parametrize("name", ["paper_size", "paper_power", "fokkema_zeileis", "cohort"])
def test_a_size_may_be_written_as_a_float(name):
    simulate = getattr(datasets, f"simulate_{name}")
    assert simulate(1e2, seed=1).equals(simulate(100, seed=1))


@pytest.mark.parametrize(
    ("data", "means", "variances"),
    [
        (
            lambda: datasets.simulate_cohort(20_000, slope_var=0.25, seed=1),
            [6, 5, 4, 3, 2.5, 3, 3.5, 4],
            [4, 0.25, 1],
        ),
        (
            lambda: datasets.simulate_fokkema_zeileis(20_000, intercept_var=4, slope_var=0.4, seed=1),
            [-1, -1, 1, 1, -1, 0, 0, 1],
            [4, 0.4, 5],
        ),
    ],
)
def test_simulators_have_their_stated_parameters(data, means, variances):
    model = lmm("y ~ 0 + C(subgroup) + C(subgroup):time + (time | id)", data())
    assert np.all(np.abs(model.params - means) < 4 * model.bse)
    assert_allclose([*np.diag(model.cov_re), model.scale], variances, rtol=0.1)


def test_the_benchmarks_variables():
    people = datasets.simulate_fokkema_zeileis(20_000, correlation=0.3, seed=1).drop_duplicates("id")
    assert_allclose(people[["x2", "x8"]].cov(), [[25, 7.5], [7.5, 25]], atol=1)
    assert (people["subgroup"] == 1).equals((people["x1"] == 0) & (people["x2"] < 0))
