"""Shares that an area-level model suits badly."""

from collections.abc import Iterator

import numpy as np

from saeframe.checks.fit.advice import other_scale
from saeframe.checks.fit.evidence import Evidence
from saeframe.numerics import Mask
from saeframe.survey.measures import Arm

_FEW_CASES, _UNEQUAL_VARIANCES = 2, 1.6
_OFTEN = 0.02  # of the domains


def check(fit: Evidence) -> Iterator[str]:
    own = fit.own
    used = own.sampled & ~own.enumerated
    if own.two_values is None or fit.units or fit.measure.arm is not Arm.MODELLED or not used.any():
        return
    if own.cut[used].mean() > _OFTEN:
        yield (
            f"Calibration carried {fit.named(own.cut)} out of the outcome's range. The model takes "
            "those cut estimates for sound ones, and its intervals are too short. Leave calibrate= "
            "out, or use a unit-level model with those terms. [calibration-cut]"
        )
    if fit.is_linear and not fit.cut.any():
        yield from _linear(fit, used)


def _linear(fit: Evidence, used: Mask) -> Iterator[str]:
    """A linear model gives a share one variance, and normal errors, whatever its level."""
    own = fit.own
    assert own.two_values is not None
    mean = fit.estimate[used] / np.sqrt(own.pooling.from_means[0][used])
    share = (mean - own.two_values[0]) / np.ptp(own.two_values)
    spread = (share * (1 - share)).clip(0)
    if np.median(own.pooling.sizes.effective[used] * spread) < _FEW_CASES:
        cause = "Most domains' samples hold very few cases"
    elif np.quantile(spread, 0.95) > _UNEQUAL_VARIANCES * np.average(spread, weights=own.n[used]):
        cause = "The shares differ so much that their variances do too"
    else:
        return
    yield (
        f"{cause}, which a linear model ignores: its intervals are too short for the "
        f"{'highest' if share.mean() < 0.5 else 'lowest'} shares. {other_scale(fit)} "
        "[linear-shares]"
    )
