"""Shocks that all domains share, which a model of several periods takes for chance."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from saeframe.checks.fit.evidence import Evidence
from saeframe.numerics import group_sums, ratio

_CHANCE = 1e-3
_FEWEST_DOMAINS = 3
_DEPENDENCE = 1.5  # the variance of Σz² over a χ²'s, as neighbouring periods' residuals correlate


def check(fit: Evidence) -> Iterator[str]:
    """Each period's mean residual is held against the spread of its domains' residuals."""
    if fit.parts[0][0].scope.period is not None:
        return
    cells, known = fit.survey.cells, np.isfinite(fit.residuals)
    residuals, period = fit.residuals[known], cells.period[known]
    count = group_sums(known[known], period, len(cells.time))
    mean = ratio(group_sums(residuals, period, len(count)), count, 0)
    squares = group_sums((residuals - mean[period]) ** 2, period, len(count))
    used = (count >= _FEWEST_DOMAINS) & (squares > 0)
    if used.sum() < 2:
        return
    t = abs(mean[used]) * np.sqrt(count[used] * (count[used] - 1) / squares[used])
    z = special.ndtri(special.stdtr(count[used] - 1, -t).clip(1e-300))
    if special.chdtrc(len(z) / _DEPENDENCE, z @ z / _DEPENDENCE) < _CHANCE:
        sampled = group_sums(fit.own.sampled, cells.period, len(count)).all()
        name = str(cells.roles.period)
        yield (
            "The domains rise and fall together between periods, which the model takes for chance. "
            "Changes and aggregates are then smoothed too much, and their intervals are too short. "
            f"Add C({name if name.isidentifier() else f'`{name}`'}) to the formula"
            f"{'' if sampled else ', and leave out the periods without a sample'}. [shared-shocks]"
        )
