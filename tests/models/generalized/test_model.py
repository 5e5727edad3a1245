"""Trees for binary responses and counts, and data that is hard to fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from longcart import LongCARTError, LongCARTWarning, glmm, longcart
from longcart.models.generalized import model
from tests.cohorts import events, grow, quietly, scheduled

FAMILIES = ["binomial", "poisson", "negbinomial"]
BINARY, COUNTS = events(0, "binomial"), events(0, "poisson")


def fit(data, family, formula="y ~ t", **options):
    return glmm(formula, data, group="id", family=family, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_cut_is_the_best_of_a_refit_at_every_cut(family):
    data = events(1, family, n=70, shift=1.5)
    tree = grow(data, patvars="x", family=family, alpha=0.5, maxdepth=1)
    x = np.sort(data.groupby("id")["x"].first())
    sides = [data["x"] <= cut for cut in set(x[19:-20]) if 20 <= (x <= cut).sum() <= 50]
    best = max(sum(quietly(fit, data[rows], family).llf for rows in (left, ~left)) for left in sides)
    assert tree.llf == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_side_with_no_events_never_wins(family):
    data = events(2, family)
    tree = quietly(grow, data.assign(y=data["y"] * (data["x"] > 0.3)), patvars="x", family=family)
    assert tree.n_leaves > 1
    assert (
        data.assign(y=data["y"] * (data["x"] > 0.3)).groupby(tree.predict(data, type="node"))["y"].sum() > 0
    ).all()
    assert np.isfinite(tree.tidy()[["estimate", "std_error"]]).all().all()


def test_separation_is_an_error_that_names_the_term():
    with pytest.raises(LongCARTError, match=r"no finite estimate for 'arm'.*separation"):
        fit(BINARY.assign(y=BINARY["y"] * (BINARY["arm"] == 0)), "binomial", "y ~ t + arm")


@pytest.mark.parametrize(
    ("family", "level"), [("binomial", -4.5), ("poisson", -4.5), ("poisson", 8), ("negbinomial", 8)]
)
def test_rare_events_and_counts_in_the_thousands(family, level):
    model = fit(events(3, family, n=600, level=level), family)
    assert model.converged
    assert np.abs((model.params - [level, 0.1]) / model.bse).max() < 3


def test_subjects_who_never_vary():
    with pytest.warns(LongCARTWarning, match="did not converge"):
        assert not fit(BINARY.assign(y=BINARY["id"] % 2), "binomial").converged


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_variance_of_zero_gives_the_plain_glm(family):
    data = BINARY.assign(y=(BINARY["t"] + BINARY["id"]) % 2)
    model = fit(data, family)
    plain = sm.GLM(data["y"], sm.add_constant(data["t"]), family=getattr(sm.families, family.title())()).fit()
    assert model.singular
    assert_allclose([*model.params, *model.bse, model.llf], [*plain.params, *plain.bse, plain.llf], atol=1e-5)


def test_overdispersion_names_the_negative_binomial():
    with pytest.warns(LongCARTWarning, match='family="negbinomial"'):
        fit(events(0, "negbinomial"), "poisson")


def test_ways_to_write_a_binomial_response():
    plain = fit(BINARY, "binomial")
    labelled = fit(BINARY.assign(y=BINARY["y"].map({0: "absent", 1: "present"})), sm.families.Binomial())
    for other in (
        labelled,
        fit(BINARY, "binomial", "I(y > 0) ~ t"),
        fit(BINARY, "binomial", "cbind(y, 1 - y) ~ t"),
    ):
        assert_allclose(other.params, plain.params, rtol=1e-6)
    assert "present" in str(labelled.summary())


def test_predictions_are_averaged_over_the_random_effects():
    model, new = fit(BINARY, "binomial"), pd.DataFrame({"t": [3.0], "id": 0})
    eta, sd = model.params @ [1, 3], np.sqrt(model.cov_re.iloc[0, 0])
    own = BINARY[BINARY["id"] == 0]

    def mean(weight):
        parts = (lambda b: special.expit(eta + b) * weight(b), weight)
        return np.divide(*(integrate.quad(part, -12, 12)[0] for part in parts))

    def posterior(b):
        chance = special.expit(model.params["Intercept"] + model.params["t"] * own["t"] + b)
        return stats.norm.pdf(b, 0, sd) * stats.bernoulli.pmf(own["y"], chance).prod()

    assert model.predict(new, type="link").item() == pytest.approx(eta)
    assert model.predict(new).item() == pytest.approx(mean(stats.norm(0, sd).pdf), abs=1e-6)
    assert model.predict(new, history=own).item() == pytest.approx(mean(posterior), abs=1e-4)


@pytest.mark.parametrize("family", ["poisson", "negbinomial"])
def test_intervals_for_a_new_count_cover(family):
    model, new = fit(events(4, family, n=500, level=3), family), events(5, family, n=1500, level=3)
    last = new[new["t"] == 4]
    for history in (None, new[new["t"] < 4]):
        found = model.predict_interval(last, kind="prediction", history=history)
        assert 0.93 < last["y"].between(found["low"], found["high"]).mean() < 0.98


def test_tables_give_ratios():
    tree = grow(events(1, "binomial", shift=2), patvars="x", family="binomial")
    assert "odds ratios" in str(tree.table())
    assert f"{np.exp(tree.coef().loc[2, 't']):.2f}" in str(tree.table())
    ratios = tree.contrasts("t", {"t": [0, 1]}, scale="original").to_frame()["estimate"]
    assert_allclose(ratios, np.exp(tree.coef()["t"]))


@pytest.mark.parametrize(
    ("data", "family", "message"),
    [
        (COUNTS, "binomial", "is 0 or 1, but 'y' is also"),
        (BINARY.assign(y=BINARY["t"].map("level {}".format)), "binomial", "two labels"),
        (COUNTS.assign(y=COUNTS["y"] / 2), "poisson", r"offset\(log"),
        (COUNTS.assign(y=COUNTS["y"] - 1), "negbinomial", "not negative"),
        (COUNTS.assign(y=0), "poisson", "0 in every row"),
        (COUNTS, "gamma", "family must"),
        (COUNTS, "gaussian", r"use lmm\(\)"),
        (BINARY, sm.families.Binomial(sm.families.links.Probit()), "probit link is not available"),
    ],
)
def test_a_response_that_does_not_suit(data, family, message):
    with pytest.raises(LongCARTError, match=message):
        fit(data, family)


@pytest.mark.parametrize("size", [1e7, 1e10])
@pytest.mark.parametrize("vcov", ["model", "robust"])
def test_very_large_counts(size, vcov):
    """Each subject's rate is then known exactly, so the errors are those of a regression of its log."""
    data = scheduled(range(4), n=80)
    data["y"] = np.random.default_rng(0).poisson(size * np.exp(data["level"]))
    model = glmm("y ~ t + arm", data, family="poisson", group="id", vcov=vcov)
    levels = data.groupby("arm")["level"].var(ddof=0)
    assert model.bse["arm"] == pytest.approx(np.sqrt(levels.sum() / 40), rel=1e-3)


@pytest.mark.parametrize("size", [3, 2e4, 1e7])
def test_a_negative_binomial_is_never_less_likely_than_the_poisson(size):
    data = scheduled(range(4), n=80)
    mean = size * np.exp(data["level"] / 2)
    data["y"] = np.random.default_rng(0).binomial(
        np.ceil(2 * mean).astype(int), 0.5
    )  # Less spread than Poisson.
    poisson, other = (glmm("y ~ t", data, family=family, group="id") for family in ("poisson", "negbinomial"))
    assert other.llf == pytest.approx(poisson.llf, abs=0.005)
    assert_allclose(other.bse, poisson.bse, rtol=1e-3)


def test_a_search_that_runs_out_of_refits_says_so(monkeypatch):
    monkeypatch.setattr("longcart.models.contenders.MOST_REFITS", 1)
    with pytest.warns(LongCARTWarning, match="only the most promising cuts were refitted"):
        grow(events(0, "binomial", n=400, shift=1.5), patvars="x", family="binomial", maxdepth=1)


def test_a_large_cohort_whose_subjects_seldom_change_converges_to_the_integral():
    rng, n, t = np.random.default_rng(0), 20_000, np.arange(5.0)
    eta = -2 + rng.normal(0, 6, (n, 1)) + rng.normal(0, 0.6, (n, 1)) * t
    y = rng.random((n, 5)) < special.expit(eta)
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 5), "t": np.tile(t, n), "y": y.ravel()})
    found = glmm("y ~ t + (t | id)", data, family="binomial")

    u = np.linspace(-7, 7, 281)
    effects = np.linalg.cholesky(found.cov_re) @ np.array(np.meshgrid(u, u)).reshape(2, -1)
    weights = np.outer(*[stats.norm.pdf(u) * (u[1] - u[0])] * 2).ravel()
    chance = special.expit(np.column_stack([np.ones(5), t]) @ (found.params.to_numpy()[:, None] + effects))
    patterns, counts = np.unique(y, axis=0, return_counts=True)
    likelihoods = np.where(patterns[:, :, None], chance, 1 - chance).prod(axis=1) @ weights
    assert found.converged and found.llf == pytest.approx(counts @ np.log(likelihoods), abs=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_first_steps_on_a_sample_lead_to_the_same_maximum(family, monkeypatch):
    data = events(2, family, n=300)
    data["t"] = data["t"] + np.random.default_rng(2).uniform(-0.3, 0.3, len(data))
    on_everyone = fit(data, family)

    sizes, climb = [], model.climb
    monkeypatch.setattr(model, "MANY_KINDS", 100)
    monkeypatch.setattr(model, "FAR", 0.0)
    monkeypatch.setattr(
        model, "climb", lambda part, *a, **k: sizes.append(part.n_obs) or climb(part, *a, **k)
    )
    led = fit(data, family)
    assert len(sizes) == 1 and sizes[0] < len(data) / 3
    assert_allclose(led.llf, on_everyone.llf, atol=1e-5)
    assert_allclose(led.params, on_everyone.params, atol=1e-5)


def test_a_long_run_of_cuts_with_separation_does_not_hide_the_split():
    rng, n = np.random.default_rng(1), 400
    people = pd.DataFrame(
        {"id": range(n), "x": (np.arange(n) + 0.5) / n, "rare": 1 * (np.arange(n) % 20 == 0)}
    )
    data = people.merge(pd.DataFrame({"t": range(5)}), how="cross")
    is_spared = (data["rare"] == 1) & (data["x"] < 0.45)
    data["y"] = (rng.logistic(size=len(data)) < -1 + 2.5 * (data["x"] > 0.25)) & ~is_spared
    with pytest.warns(LongCARTWarning, match="many had a side with no estimate"):
        tree = longcart(
            "y ~ t + rare", data, group="id", patvars="x", family="binomial", vcov="robust", maxdepth=1
        )
    assert 0.45 <= tree.nodes.loc[1, "cutoff"] < 0.55


@pytest.mark.parametrize("sd", [6, 10])
def test_the_best_cut_is_found_where_subjects_seldom_change(sd):
    rng, n = np.random.default_rng(0), 1200
    people = pd.DataFrame({"id": range(n), "g": np.array(["a", "b", "c"])[np.arange(n) % 3]})
    data = people.merge(pd.DataFrame({"t": range(3)}), how="cross")
    eta = sd * (rng.normal(size=n)[data["id"]] + data["g"].map({"a": -0.6, "b": 0.2, "c": 0.5}))
    data["y"] = rng.logistic(size=len(data)) < eta
    tree = grow(data, patvars="g", family="binomial", maxdepth=1)
    sides = [data["g"] == level for level in "abc"]
    best = max(sum(quietly(fit, data[rows], "binomial").llf for rows in (left, ~left)) for left in sides)
    assert tree.llf == pytest.approx(best, abs=0.01)
