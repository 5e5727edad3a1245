"""How a covariance term is read, refused and shown."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from tests.cohorts import correlated, messy, quietly
from tests.remedies.following import says

DATA = correlated(n=80).assign(site=lambda d: d["id"] % 10, event=lambda d: 1 * (d["y"] > 10))
WEEKS = ["Baseline", "Week 2", "Week 12", "Month 6"]


def model(term, data=DATA, **options):
    return longcart.lmm(f"y ~ C(t) * arm + {term}", data, **options)


@pytest.mark.parametrize(
    ("term", "data", "options", "message"),
    [
        ("us(t | id)", pd.concat([DATA, DATA.iloc[[5]]]), {}, r"one row at each value of 't'.*id 1"),
        ("sp_exp(t | id)", pd.concat([DATA, DATA.iloc[[5]]]), {}, "one row at each value"),
        ("us(dose | id)", DATA, {}, r"scheduled visits.*sp_exp\(dose \| id\)"),
        ("ar1(dose | id)", DATA.head(60), {}, r"many of them in a single row.*sp_exp"),
        (
            "ar1(v | id)",
            DATA.assign(v=np.where(DATA["id"] % 2, DATA["t"] * 0.1, DATA["t"] / 10)),
            {},
            "Round the",
        ),
        (
            "us(v | id)",
            DATA.assign(v=pd.to_datetime(DATA["t"], unit="D")),
            {"time_unit": "days"},
            "holds dates",
        ),
        (
            "ar1(v | id)",
            DATA.assign(v=np.array(["Screening", "Day -7", "Baseline", "Day 7"])[DATA["t"]]),
            {},
            "order of",
        ),
        (
            "ar1(v | id)",
            DATA.assign(v=np.array(["V1.8", "V1.9", "V1.10", "V1.11"])[DATA["t"]]),
            {},
            "order of",
        ),
        ("us(t | id) + ar1(t | id)", DATA, {}, "two covariance terms"),
        ("us(t | id) + (1 | id)", DATA, {}, "cannot be told from"),
        ("toep(t | id) + (t | id)", DATA, {}, "cannot be told from"),
        ("ar1(t | id) + (1 | id)", DATA.query("t < 2"), {}, "too few different visits"),
        ("us(t | id) + (1 | site)", DATA, {}, 'cluster="site"'),
        ("ar1(t | id) + (1 | site/id)", DATA, {}, 'cluster="site"'),
        ("us(t | arm/id)", DATA, {}, "each arm is not available"),
        ("us(0 + t | id)", DATA, {}, "one column before the bar"),
        ("ad(t | id)", DATA, {}, r"nearest is us\(\)"),
        ("arm:us(t | id)", DATA, {}, "term of its own"),
        ("us(t | id)", DATA, {"group": "site"}, "group='site'"),
        ("us(arm | id)", DATA, {}, "one row at each value of 'arm'"),
        ("sp_exp(v | id)", DATA.assign(v=np.array(WEEKS)[DATA["t"]]), {}, "needs times as numbers"),
        (
            "ar1(v | id)",
            DATA.assign(v=np.array(["pre", "mid", "end", "late"])[DATA["t"]]),
            {},
            "order of 'v'",
        ),
        ("us(t | id)", DATA, {"vcov": "kenward-roger"}, "reml=True"),
        ("(1 | site/id)", DATA, {"vcov": "kenward-roger", "reml": True}, "site"),
        ("us(t | id)", DATA, {"vcov": "kenward-roger", "reml": True, "cluster": "site"}, "cluster"),
        ("(0 + factor(t) | id)", DATA, {}, r"us\(t \| id\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(term, data, options, message):
    with pytest.raises(longcart.LongCARTError, match=message):
        quietly(model, term, data, **options)


def test_other_families_are_refused():
    with pytest.raises(longcart.LongCARTError, match=r"us\(t \| id\).*Gaussian.*robust"):
        longcart.glmm("event ~ t + us(t | id)", DATA, family="binomial")
    with pytest.raises(longcart.LongCARTError, match="Gaussian"):
        longcart.glmm("event ~ t + (1 | id)", DATA, family="binomial", vcov="kenward-roger")


def test_visits_are_put_in_order_whatever_their_labels_and_spacing():
    expected = model("ar1h(t | id)")
    labels = np.array(WEEKS)[DATA["t"]]
    words = pd.Categorical.from_codes(DATA["t"], ["pre", "mid", "end", "late"], ordered=True)
    days = np.array(["Day -14", "Day -7", "Baseline", "Day 7"])[DATA["t"]]
    for visit in (labels, days, pd.Categorical(labels), words, DATA["t"] ** 3, (DATA["t"] + 8).astype(str)):
        for term in ("ar1h(v | id)", "ar1h(factor(v) | id)"):
            found = quietly(model, term, DATA.assign(v=visit).sample(frac=1, random_state=1))
            assert_allclose(found.residual_cov(), expected.residual_cov(), rtol=1e-6)
    assert list(model("us(v | id)", DATA.assign(v=labels)).residual_cov()) == WEEKS


def test_ids_may_restart_in_each_site():
    restarted = DATA.assign(id=DATA["id"] // 10)
    assert model("us(t | site:id)", restarted).llf == pytest.approx(model("us(t | id)").llf)


def test_the_visit_is_the_time_unless_another_is_named():
    data = DATA.assign(v=np.array(WEEKS)[DATA["t"]], y0=DATA["x"])
    fit = longcart.lmm("y ~ y0 + v * arm + us(v | id)", data)
    assert fit.means(by="time").to_frame()["v"].tolist() == WEEKS
    timed = longcart.lmm("y ~ v + us(v | id)", data, time="t")
    assert timed.means(by="v").to_frame()["v"].tolist() == WEEKS
    assert timed.anova(quietly(longcart.lmm, "y ~ v + ar1(t | id)", data)).df == 8


def test_the_units_of_time_change_only_the_correlation_at_a_distance_of_one():
    data = messy(0, n=80)
    years = quietly(longcart.lmm, "y ~ dose + sp_exp(t | id)", data)
    dated = data.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(data["t"] * 365.25, "D"))
    days = quietly(longcart.lmm, "y ~ dose + sp_exp(t | id)", dated, time_unit="days")
    assert days.llf == pytest.approx(years.llf)
    assert_allclose(days.residual_cov([0, 365.25]), years.residual_cov([0, 1]), rtol=1e-5)


def test_residual_cov_of_independent_errors_and_its_refusals():
    fit = quietly(model, "(1 | id)", time="t")
    assert_allclose(fit.residual_cov(), fit.scale * np.eye(4))
    with pytest.raises(longcart.LongCARTError, match="not one of the model's visits"):
        model("us(t | id)").residual_cov([0, 7])
    with pytest.raises(longcart.LongCARTError, match="Pass times"):
        quietly(longcart.lmm, "y ~ t + sp_exp(t | id)", messy(0)).residual_cov()
    with pytest.raises(longcart.LongCARTError, match="Gaussian"):
        longcart.glmm("event ~ t + (1 | id)", DATA, family="binomial").residual_cov()


def test_the_summary_shows_the_sds_and_the_correlations():
    fit = model("us(t | id)", reml=True)
    matrix, text = fit.residual_cov().to_numpy(), str(fit.summary())
    sd = np.sqrt(np.diag(matrix))
    assert f"{sd[3]:.3f}" in text
    assert f"{matrix[3, 2] / sd[3] / sd[2]:.2f}" in text


def test_nested_structures_have_a_likelihood_ratio_test_and_others_do_not():
    us, ar1, cs, mixed = (
        quietly(model, term) for term in ("us(t | id)", "ar1(t | id)", "cs(t | id)", "(t | id)")
    )
    for small, df in ((ar1, 8), (cs, 8), (mixed, 6)):
        test = us.anova(small)
        assert (test.statistic, test.df) == (pytest.approx(2 * (us.llf - small.llf)), df)
    for a, b in ((ar1, cs), (ar1, mixed), (cs, quietly(model, "ar1h(t | id)"))):
        with pytest.raises(longcart.LongCARTError, match="Neither model"):
            a.anova(b)
    assert quietly(model, "(1 | id) + ar1(t | id)").anova(quietly(model, "(1 | id)")).df == 1


def leaving(seed, sds, rho, level=0.0):
    """Controls leave after a high value."""
    data, rng = correlated(seed, n=600, sds=sds, rho=rho, seen=1.0), np.random.default_rng(seed)
    data["y"] += level * rng.normal(size=600)[data["id"]]
    leaves = (data["arm"] == 0) & (data["y"] > 11) & (rng.random(len(data)) < 0.6)
    return data[leaves.groupby(data["id"]).cumsum() - leaves == 0]


@pytest.mark.parametrize("vcov", ["model", "robust"])
def test_dropout_with_a_wrong_covariance_warns_and_its_remedy_removes_the_bias(vcov):
    data = leaving(0, (4, 6, 8, 10), 0.8)
    with says("us(t | id)"):
        biased = model("(1 | id)", data, vcov=vcov)
    with says("leave early"):
        longcart.longcart("y ~ C(t) * arm + (1 | id)", data, patvars="x", vcov=vcov)
    assert "leave early" in " ".join(str(biased.summary()).split())
    right = model("us(t | id)", data, vcov=vcov)
    wrong, found = (fit.contrasts("arm", {"t": 3}).to_frame().iloc[0] for fit in (biased, right))
    assert wrong["estimate"] > found["estimate"] + found["std_error"]
    assert found["conf_low"] < 1.5 < found["conf_high"]


def test_dropout_with_the_right_covariance_or_no_dropout_does_not_warn():
    for seed in range(5):
        assert model("(1 | id)", leaving(seed, (4,) * 4, 0.0, level=4.0), vcov="robust").converged
        assert model("ar1h(t | id)", leaving(seed, (4, 6, 8, 10), 0.8)).converged
    assert model("(1 | id)", correlated(n=600, rho=0.8, seen=1.0), vcov="robust").converged
