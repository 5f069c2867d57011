"""Domains whose units have far more spread than a unit-level model gives them."""

from collections.abc import Iterator

import numpy as np

from saeframe.checks.fit.advice import AREA_LEVEL, with_option
from saeframe.checks.fit.evidence import Evidence
from saeframe.numerics import group_sums, ratio
from saeframe.numerics.spread import clearly_unlike

_FEWEST_UNITS = 10
_FAR_ABOVE = 2  # a ratio of variances


def check(fit: Evidence) -> Iterator[str]:
    if not fit.units or fit.own.two_values:
        return
    times = np.zeros(len(fit.estimate))
    for part in fit.units:
        domain, cells = part.bound.data.domain, part.bound.scope.cells
        n = np.bincount(domain, minlength=len(cells)).astype(float)
        # Residuals about the mean of a few units are the smaller for it.
        residuals = (part.residuals * np.sqrt(ratio(n, n - 1, 0))[domain])[n[domain] > 1]
        domain = domain[n[domain] > 1]
        if not residuals.any():
            continue
        own = ratio(group_sums(residuals**2, domain, len(n)), n * np.mean(residuals**2), 0)
        wider = clearly_unlike(residuals, domain, np.zeros(len(n), int)) > 0
        times[cells] = own * (wider & (n >= _FEWEST_UNITS) & (own > _FAR_ABOVE))
    times[fit.own.enumerated] = 0
    if times.any():
        names = list(fit.survey.cells.roles.domain)
        scale_by = names if len(names) > 1 else names[0]
        way_out = f"Use smooth('blended') and {AREA_LEVEL}."
        if with_option(fit, "scale_by", scale_by):
            way_out = (
                f"Give each domain its own variance with scale_by={scale_by!r}. For a skewed "
                "outcome that lowers the level, which benchmark('ratio') restores."
            )
        yield (
            f"The units of {fit.named(np.argsort(-times)[: np.count_nonzero(times)])} have up to "
            f"{times.max():.2g} times the variance that the model gives them, so these intervals "
            f"are too short. {way_out} [unequal-spread]"
        )
