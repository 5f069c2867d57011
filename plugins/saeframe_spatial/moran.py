"""Moran's I of the residuals of the model without neighbours: is there anything to gain?"""

import numpy as np
from scipy import optimize, sparse, special

from saeframe.numerics import AreaRegression
from saeframe_spatial.graph import Graph
from saeframe_spatial.search import log_variance_grid

_NAMES = ("moran_i", "moran_expected", "moran_p_value")


def moran(graph: Graph, regression: AreaRegression) -> dict[str, float]:
    """I = m e′We/(e′e ΣW) over the sampled domains, for e = (y − Xβ)/√(σ² + ψ).

    Its mean and variance without spatial correlation are those of Cliff and Ord (1972) for
    regression residuals. The p-value is two-sided.
    """
    given = regression.given(np.array([_independent_sigma2(regression)]))
    rows = np.flatnonzero(regression.sampled)
    root = np.sqrt(given.weight[0, rows])
    residual = root * given.residual[0, rows]
    weights = sparse.csr_array(graph.weights)[rows][:, rows]
    weights = (weights + weights.T) / 2
    if not weights.nnz or residual @ residual < 1e-20:
        return dict.fromkeys(_NAMES, np.nan)
    basis = np.linalg.qr(root[:, None] * regression.basis[rows])[0]
    lagged, freedom = weights @ basis, regression.freedom
    within = basis.T @ lagged
    squares = weights.power(2).sum() - 2 * np.sum(lagged**2) + np.sum(within**2)
    mean = -np.trace(within) / freedom
    variance = 2 * (squares / freedom - mean**2) / (freedom + 2)
    found = residual @ (weights @ residual) / (residual @ residual)
    # The variance is zero if every domain neighbours every other alike.
    z = (found - mean) / np.sqrt(variance) if variance > 1e-12 / freedom else np.nan
    scale = len(rows) / weights.sum()
    figures = scale * found, scale * mean, 2 * special.ndtr(-abs(z))
    return dict(zip(_NAMES, map(float, figures), strict=True))


def _independent_sigma2(regression: AreaRegression) -> float:
    """By REML, at ρ = 0."""

    def loss(log_sigma2: float) -> float:
        return -float(regression.log_likelihood(np.exp([log_sigma2]), restricted=True)[0])

    grid = log_variance_grid(regression)
    best = int(np.argmax(regression.log_likelihood(np.exp(grid), restricted=True)))
    bounds = grid[np.clip([best - 1, best + 1], 0, len(grid) - 1)]
    return float(np.exp(optimize.minimize_scalar(loss, bounds=bounds).x))
