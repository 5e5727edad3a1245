"""A new family needs nothing outside its own file: here a probit goes from the data to a manuscript."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import longcart
from longcart.families import FAMILIES
from longcart.families.binomial import Binomial
from longcart.families.canonical import Logistic
from longcart.families.links import Link
from longcart.models.generalized.density import AtNodes, Density
from longcart.report.tables import KINDS
from tests.cohorts import grow, scheduled


class ProbitLink(Link):
    name, equation, quantity = "probit", "probit P({})", "the probit of {}"
    latent_variance = 1.0

    def inverse(self, eta):
        return special.ndtr(eta)

    def slope(self, eta):
        return stats.norm.pdf(eta)

    def averaged(self, centre, variance):
        shrink = (1 + variance) ** -0.5
        return centre * shrink, shrink, -centre * shrink**3 / 2


class ProbitDensity(Density):
    first_sd = 0.6
    constant, non_events = Logistic.constant, Logistic.non_events

    def derivatives(self, y, trials, eta, log_dispersion):
        up, down = (
            np.exp(-(eta**2) / 2 - special.log_ndtr(side)) / np.sqrt(2 * np.pi) for side in (eta, -eta)
        )
        return y * up - (trials - y) * down, y * up * (up + eta) + (trials - y) * down * (down - eta)

    def at_nodes(self, counts, eta, log_dispersion):
        y, trials = counts.y[:, None], counts.trials[:, None]
        loglik = y * special.log_ndtr(eta) + (trials - y) * special.log_ndtr(-eta)
        return AtNodes(loglik.sum(axis=0), 0.0, *self.derivatives(y, trials, eta, log_dispersion))

    def first_predictor(self, y, trials):
        return special.ndtri((y + 0.5) / (trials + 1))


class Probit(Binomial):
    name = model_word = "probit"
    link, density = ProbitLink(), ProbitDensity()


DATA = scheduled(range(4), lambda t: 0.2 * t - 1)
DATA["b"] = np.where(DATA["y"] + 1.5 * (DATA["age"] > 45) > 0, "yes", "no")


@pytest.fixture
def fit(monkeypatch):
    monkeypatch.setitem(FAMILIES, "probit", Probit())
    return grow(DATA, "b ~ t", "age + arm", family="probit")


def test_it_finds_the_subgroups_and_the_maximum(fit):
    assert fit.nodes["variable"].dropna().tolist() == ["age"]
    assert fit.nodes.loc[1, "cutoff"] == pytest.approx(45, abs=3)
    signs = np.where(DATA[fit.predict(type="node") == 2]["b"] == "yes", 1, -1).reshape(-1, 4, 1)
    nodes, weights = special.roots_hermitenorm(60)

    def cost(parameters):
        eta = parameters[0] + parameters[1] * np.arange(4)[:, None] + parameters[2] * nodes
        return -np.log(special.ndtr(signs * eta).prod(axis=1) @ weights / weights.sum()).sum()

    best, leaf = optimize.minimize(cost, [0, 0, 1]), fit.model(2)
    assert leaf.llf == pytest.approx(-best.fun, abs=1e-4)
    assert_allclose(leaf.params, best.x[:2], atol=1e-3)
    assert leaf.icc == pytest.approx(best.x[2] ** 2 / (1 + best.x[2] ** 2), abs=1e-3)


def test_its_means_and_predictions(fit):
    leaf, new = fit.model(2), {"id": 999, "t": 3, "age": 30}
    eta = leaf.params @ [1, 3]
    assert fit.means({"t": 3}, scale="original").to_frame()["estimate"][0] == pytest.approx(special.ndtr(eta))
    average = special.ndtr(eta / np.sqrt(1 + leaf.cov_re.iloc[0, 0]))
    low, estimate, high = fit.predict_interval(new).loc[0, ["low", "estimate", "high"]]
    assert low < estimate == pytest.approx(average)
    assert high < fit.predict(new, history=new | {"t": [0, 1, 2], "b": "yes"}).item()
    with pytest.raises(longcart.LongCARTError, match="no counterpart on the original scale"):
        fit.contrasts("t", scale="original")


def test_its_texts_and_figures(fit):
    assert "probit P(b = yes)" in str(fit)
    assert "a probit mixed model" in fit.methods()
    assert "Mean of the probit of b = yes" in str(fit.means())
    for text in (fit.summary(), fit.model(2).summary(), fit.methods(), *map(fit.table, KINDS)):
        assert not {"logistic", "logit", "odds", "rate"} & set(str(text).lower().split())
    assert len(fit.plot().axes[0].child_axes) == 2
    assert fit.plot_profiles().get_ylabel() == "b = yes, probability"
    residuals = fit.plot_diagnostics().axes[0].collections[0].get_offsets()[:, 1]
    assert np.std(residuals) == pytest.approx(1, abs=0.15)


def test_it_is_saved_by_its_name_and_an_unknown_name_is_an_error(fit, monkeypatch):
    fit.save("tree.json")
    assert_allclose(longcart.load("tree.json").predict(DATA), fit.predict())
    monkeypatch.delitem(FAMILIES, "probit")
    with pytest.raises(longcart.LongCARTError, match="its family is unknown"):
        longcart.load("tree.json")
    with pytest.raises(longcart.LongCARTError, match="family must be one of"):
        grow(DATA, "b ~ t", "age", family="probit")
