"""The analytic MSE of the three time series models, under each one's own model."""

import functools

from tests.plugins.time_series.dense import MODELS, direct, panel
from tests.validation.calibration import Case

AUTOCORRELATION = (0.4, 0.2)
# The variances as multiples of these; sampling variances lie between 0.25 and 2.4.
VARIANCES = {"sigma2_v": 1.0, "sigma2_u": 0.5, "sigma2_lasting": 1.0}
SETTINGS = {"small": 0.25, "large": 3.0}


def run(model, domains, factor, rng):
    """Five years of a rotating panel, with ρ = 0.7."""
    variances = {name: factor * value for name, value in VARIANCES.items()}
    frame = panel(model, domains, range(5), rng, AUTOCORRELATION, rho=0.7, **variances)
    fit = direct(frame, autocorrelation=AUTOCORRELATION).fit(model, "x")
    return fit.to_frame(), frame["theta"].to_numpy()


CASES = [
    Case(model, domains, setting, functools.partial(run, model, domains, factor))
    for model in MODELS
    for domains in (25, 400)
    for setting, factor in SETTINGS.items()
]
