"""Equations 14, 19 and 22, against the paper's own sums and against numerical derivatives."""

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from saeframe import SaeWarning
from saeframe.interfaces import CovariateErrors
from saeframe_fay_herriot import Eblup, HierarchicalBayes
from tests.plugins.fay_herriot.dense import Dense, domains, frame_of, moved


@pytest.mark.parametrize(
    ("model", "sigma2"), [(HierarchicalBayes(), 1), (Eblup(), 2), (Eblup(), 0)], ids=repr
)
def test_the_linearisation_equals_numerical_derivatives(model, sigma2):
    rng = np.random.default_rng(1)
    root = rng.normal(size=(14, 2, 2))
    covariance = 0.1 * root @ root.swapaxes(1, 2)
    errors = CovariateErrors(np.tile(np.eye(3)[:, 1:], (14, 1, 1)), covariance)
    data = domains(count=14, sigma2=sigma2, unsampled=2, seed=4)
    fitted = model.fit(attrs.evolve(data, covariate_errors=errors))
    assert (fitted.sigma2 == 0) == (sigma2 == 0)

    def derivative(field, index):
        up, down = (Dense(moved(data, field, index, h)).blup(fitted.sigma2) for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    weights = np.vstack([np.eye(14), rng.normal(size=(2, 14))])
    by_y = weights @ np.transpose([derivative("estimate", j) for j in range(14)])
    by_x = np.array([[derivative("covariates", (j, k)) for k in (1, 2)] for j in range(14)])
    by_x = by_x @ weights.T
    variance = by_y**2 @ np.nan_to_num(data.sampling_variance)
    variance += np.einsum("jkg,jkl,jlg->g", by_x, covariance, by_x)
    shared = np.einsum("gj,jk,jkg->g", weights, covariance[:, 0], by_x)
    linear, weights = fitted.linearisation(), sparse.csr_array(weights)
    assert_allclose(linear.combination_mse(weights), variance, rtol=1e-6)
    assert_allclose(linear.covariance_with(1, weights, weights), shared, rtol=1e-5)


def test_discontinuity_variances_are_the_papers(parallel_run):
    direct = parallel_run.sae.direct().smooth("pooled")
    fit = direct.fit("hb", "regular_y + benefit")
    table, regular = fit.to_frame(), direct.to_frame().query("arm == 'regular'")
    y, psi, gamma = table["direct"].values, table["direct_se"].values ** 2, table["gamma"].values
    benefit, own = parallel_run.groupby("domain")["benefit"].first(), regular["variance"].values
    z = np.column_stack([np.ones(25), regular["estimate"], benefit])
    across = z @ np.linalg.inv(z.T * gamma @ z)
    beta = across.T @ (gamma * y)
    c = across @ z.T * gamma
    b = (np.eye(25) - c) * beta[1] + np.outer(across[:, 1], gamma * (y - z @ beta))
    equation_19 = (1 - gamma) * np.diag(b) * own
    equation_22 = gamma**2 * psi + (1 - gamma) ** 2 * (b**2 @ own + c**2 @ psi)
    equation_22 += 2 * gamma * (1 - gamma) * np.diag(c) * psi
    with pytest.warns(SaeWarning, match="without the bias"):
        assert_allclose(fit.mse("design").to_frame()["mse"], equation_22)
    expected = {
        "model": table["mse"],
        "design": equation_22,
        "conservative": np.maximum(table["mse"], equation_22),
    }
    for name, mse in expected.items():
        found = fit.discontinuity(variance=name).to_frame()["variance"]
        assert_allclose(found, np.maximum(own + mse - 2 * equation_19, 0))


def test_lagrange_shares_the_gap_by_size_times_mse():
    frame = frame_of(domains(exact=1))
    frame["size"] += 100 * frame["domain"]
    fit = frame.sae.direct().fit("hb", "x1")
    before, after = fit.to_frame(), fit.benchmark("lagrange", 9.0).to_frame()
    share = frame["size"] / frame["size"].sum()
    pull = share * before["mse"]
    gap = 9 - share @ before["estimate"]
    assert_allclose(after["estimate"], before["estimate"] + gap * pull / (share @ pull))
    assert after["estimate"][0] == frame["y"][0]
