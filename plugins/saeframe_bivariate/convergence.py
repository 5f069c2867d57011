"""Rank-normalised split R-hat and effective sample sizes (Vehtari and others 2021).

Draws come as chains × draws.
"""

from collections.abc import Iterable

import attrs
import numpy as np
from scipy import special

from saeframe.numerics import Floats

_HIGHEST_R_HAT = 1.01
_FEWEST_EFFECTIVE = 400


@attrs.frozen
class Convergence:
    """The worst figures among some parameters."""

    r_hat: float
    ess_bulk: float
    ess_tail: float
    monte_carlo_error: float
    """Of the estimates, as a share of their standard errors."""

    @classmethod
    def of(cls, parameters: Iterable[Floats], simulated_share: float) -> "Convergence":
        """`simulated_share` is the largest part of a posterior variance that lies between draws."""
        figures = np.array([(r_hat(each), ess_bulk(each), ess_tail(each)) for each in parameters])
        bulk, tail = map(float, figures[:, 1:].min(axis=0))
        return cls(float(figures[:, 0].max()), bulk, tail, (simulated_share / bulk) ** 0.5)

    @property
    def notes(self) -> tuple[str, ...]:
        return (
            f"R-hat is at most {self.r_hat:.3f}, the effective sample size at least "
            f"{self.ess_bulk:,.0f} ({self.ess_tail:,.0f} in the tails), and the Monte Carlo error "
            f"of an estimate at most about {self.monte_carlo_error:.1%} of its standard error.",
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.r_hat <= _HIGHEST_R_HAT and min(self.ess_bulk, self.ess_tail) >= _FEWEST_EFFECTIVE:
            return ()
        return (
            f"The chains may not have converged: R-hat is {self.r_hat:.3f} (it should be at most "
            f"{_HIGHEST_R_HAT}) and the effective sample size "
            f"{min(self.ess_bulk, self.ess_tail):,.0f} (at least {_FEWEST_EFFECTIVE}). "
            "Raise draws=. [not-converged]",
        )


def r_hat(draws: Floats) -> float:
    """The larger of that for the location and that for the spread."""
    halves = _split(draws)
    series = (_normal_scores(each) for each in (halves, abs(halves - np.median(halves))))
    return max(float(np.sqrt(_total(each) / each.var(axis=1, ddof=1).mean())) for each in series)


def ess_bulk(draws: Floats) -> float:
    return _effective_size(_normal_scores(_split(draws)))


def ess_tail(draws: Floats) -> float:
    """The smaller of those for the 5% and the 95% quantile."""
    limits = np.quantile(draws, [0.05, 0.95])
    return min(_effective_size(_split((draws <= limit).astype(float))) for limit in limits)


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    _, position, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[position].reshape(draws.shape)
    scores: Floats = special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
    return scores


def _total(draws: Floats) -> float:
    """The variance within and between chains."""
    return float(draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1))


def _effective_size(draws: Floats) -> float:
    """By Geyer's initial monotone sequence of sums of two autocorrelations."""
    length, total = draws.shape[1], _total(draws)
    if total == 0:
        return float(draws.size)
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft((abs(spectrum) ** 2).mean(axis=0))[:length] / length
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    correlation[0] = 1
    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + max(correlation[2 * end], 0)
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
