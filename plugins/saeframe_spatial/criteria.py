"""Criteria for choosing covariates. At ρ = 0 they are those of the Fay-Herriot model."""

import numpy as np

from saeframe.numerics import AreaRegression, Floats
from saeframe_spatial.likelihood import Autoregression, Likelihood
from saeframe_spatial.predictor import Diagonals, Predictor
from saeframe_spatial.search import maximise


def likelihood_criteria(prior: Autoregression, regression: AreaRegression) -> dict[str, float]:
    """AIC and BIC, at the maximum of the full likelihood."""
    likelihood = Likelihood(prior, regression, restricted=False)
    deviance, count = -2 * likelihood.log(*maximise(likelihood)), regression.basis.shape[1] + 2
    penalty = float(np.log(regression.sampled.sum()))
    return {"AIC": deviance + 2 * count, "BIC": deviance + penalty * count}


def conditional_criteria(predictor: Predictor, diagonals: Diagonals) -> dict[str, float]:
    """cAIC and CV. The hat matrix is I − ΨP, and leaving a domain out misses it by (Py)ᵢ/Pᵢᵢ.

    A fully enumerated domain has no conditional density, and adds nothing to cAIC.
    """
    regression, weighted = predictor.regression, predictor.weighted_residual()
    noisy, sampled = regression.sampling_variance > 0, regression.sampled
    noise = regression.noise[noisy]
    deviance = np.log(2 * np.pi * noise) + noise * weighted[noisy] ** 2
    hat = 1 - noise * diagonals.projection[noisy]
    projection = _usable(diagonals)[sampled]
    missed = np.where(np.isnan(projection), np.inf, weighted[sampled] / projection)
    return {
        "cAIC": float(np.sum(deviance + 2 * hat)),
        "CV": float(np.average(missed**2, weights=diagonals.weight[sampled])),
    }


def standardised_residuals(predictor: Predictor, diagonals: Diagonals) -> Floats:
    """(Py)ᵢ/√Pᵢᵢ: each direct estimate against what all the other domains predict for it."""
    residuals: Floats = predictor.weighted_residual() / np.sqrt(_usable(diagonals))
    return residuals


def _usable(diagonals: Diagonals) -> Floats:
    """Pᵢᵢ; NaN for a domain that is unsampled, or that alone determines a coefficient."""
    return np.where(diagonals.projection > 1e-9 * diagonals.weight, diagonals.projection, np.nan)
