"""The spatial model with its analytic MSE, on simulated maps with ρ = 0.5."""

import functools

from tests.plugins.spatial.maps import borders, fit, standardised, survey
from tests.validation.calibration import Case

# The sampling variances lie between 0.4 and 2.5.
SIGMA2 = {"small": 0.25, "large": 4.0}


def run(domains, sigma2, rng):
    pairs = borders(domains, rng)
    frame = survey(standardised(pairs, domains), rng, sigma2, rho=0.5)
    return fit(frame, pairs).to_frame(), frame["truth"].to_numpy()


CASES = [
    Case("spatial", domains, setting, functools.partial(run, domains, sigma2))
    for domains in (25, 400)
    for setting, sigma2 in SIGMA2.items()
]
