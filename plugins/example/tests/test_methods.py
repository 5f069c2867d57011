"""What no general suite can know: the methods' own formulas, and their place in the chain."""

import numpy as np
import pytest

import saeframe
from saeframe.testing import Example

SURVEY = Example(seed=2, domains=40, unsampled=2, spread=1.5)


def test_composite_is_the_eblup_when_variances_are_equal():
    frame = SURVEY.frame.assign(se=0.025)
    direct = frame.sae.direct("y", "domain", **SURVEY.arguments)
    ours, eblup = (direct.fit(name, "x") for name in ("composite", "eblup"))
    columns = ["estimate", "mse", "gamma"]
    np.testing.assert_allclose(ours.to_frame()[columns], eblup.to_frame()[columns])
    np.testing.assert_allclose(ours.coefficients, eblup.coefficients)
    np.testing.assert_allclose(ours.aggregate("region")["mse"], eblup.aggregate("region")["mse"])
    np.testing.assert_allclose(ours.criteria[["cAIC", "CV"]], eblup.criteria[["cAIC", "CV"]])


@pytest.mark.parametrize("selector", ["cAIC", "CV", "avrg", "frst", "stnd"])
def test_bundled_selectors_work_with_composite(selector):
    direct = SURVEY.but(kind="panel", spread=0.3).direct()
    assert direct.select(selector, model="composite").covariates[0] == "x"


def test_a_selector_that_needs_a_likelihood_is_refused():
    with pytest.raises(saeframe.SaeError, match=r"works with these selectors: .*'backward'"):
        SURVEY.direct().select("AIC", model="composite")


@pytest.mark.parametrize("estimator", ["bootstrap", "parametric-bootstrap", "jackknife"])
def test_bundled_mse_estimators_work_with_composite(estimator):
    fit = SURVEY.but(kind="units", unsampled=0).direct().fit("composite", "x")
    options = {} if estimator == "jackknife" else {"replicates": 100, "seed": 1}
    ratio = fit.mse(estimator, **options).to_frame()["mse"].mean() / fit.to_frame()["mse"].mean()
    assert 0.55 < ratio < 1.2


@pytest.mark.parametrize(
    ("model", "benchmarker"),
    [("composite", "lagrange"), ("composite", "ratio"), ("hb", "additive")],
)
def test_benchmarkers_work_across_plugins(model, benchmarker):
    fit = SURVEY.direct().fit(model, "x").benchmark(benchmarker, 0.5)
    assert fit.aggregate()["estimate"].item() == pytest.approx(0.5)


def test_additive_keeps_differences():
    fit = SURVEY.direct().fit("hb", "x")
    shift = fit.benchmark("additive", 0.5).to_frame()["estimate"] - fit.to_frame()["estimate"]
    np.testing.assert_allclose(shift, 0.5 - fit.aggregate()["estimate"].item())


def test_backward_drops_the_decoys_for_hb():
    selection = SURVEY.direct().select("backward", model="hb", criterion="BIC")
    assert selection.covariates == ("x",)
    accepted = selection.path.query("accepted")
    assert accepted["score"].is_monotonic_decreasing
    assert accepted["score"].iloc[-1] == pytest.approx(selection.fit().criteria["BIC"])


def test_butar_lahiri_is_near_the_posterior_variance_of_hb():
    fit = SURVEY.direct().fit("hb", "x")
    found = fit.mse("butar-lahiri", seed=1)
    np.testing.assert_allclose(found.to_frame()["mse"], fit.to_frame()["mse"], rtol=0.25)
    assert found.steps["version"].iloc[-1] == "saeframe_example 0.1.0"
