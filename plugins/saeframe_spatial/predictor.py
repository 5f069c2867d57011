"""The best linear unbiased predictor at given σ² and ρ.

C = (I − ρW)′(I − ρW), D = Ψ⁻¹ (zero where unsampled) and S = (C + σ²D)⁻¹. Then V⁻¹ = DSC, the
predictor is Xβ + σ²SD(y − Xβ), and σ²S is the covariance of its errors were β known.
"""

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from saeframe.numerics import AreaRegression, Floats, chunks
from saeframe_spatial.banded import Cholesky, lower_band
from saeframe_spatial.graph import Graph

_NUMBERS = 500_000


@attrs.frozen(eq=False)
class Diagonals:
    """For each node, what needs a whole pass over S."""

    g1: Floats
    g2: Floats
    weight: Floats
    """The diagonal of V⁻¹."""
    projection: Floats
    """The diagonal of P = V⁻¹ − V⁻¹X Var(β) X′V⁻¹."""


class Predictor:
    """Holds the factorisations, so it is built for a task and not kept. X is the basis."""

    def __init__(self, graph: Graph, regression: AreaRegression, sigma2: float, rho: float) -> None:
        self.graph, self.regression, self.sigma2, self.rho = graph, regression, sigma2, rho
        self.precision, self.slope = graph.precision(rho)
        self.inverse_noise = 1 / regression.noise[:, None]
        band = lower_band(self.precision, graph.width)
        band[0] += sigma2 / regression.noise
        self.posterior = Cholesky.of(band)
        # SCX: the part of X that the direct estimates do not replace.
        self.unshrunk = self.posterior.solve(self.precision @ regression.basis)
        self.weighted_basis = self.inverse_noise * self.unshrunk
        self.covariance = np.linalg.inv(regression.basis.T @ self.weighted_basis)
        shift = self.covariance @ (regression.deviation @ self.weighted_basis)
        self.coefficients = regression.start + shift
        self.residual = regression.sampled * (regression.deviation - regression.basis @ shift)

    @functools.cached_property
    def prior(self) -> Cholesky:
        """Of C."""
        return Cholesky.of(lower_band(self.precision, self.graph.width))

    def estimate(self, synthetic: Floats | None = None) -> Floats:
        """Around the fitted regression, or around another."""
        regression = self.regression
        if synthetic is None:
            synthetic = regression.basis @ self.coefficients
        residual = np.where(regression.sampled, regression.estimate - synthetic, 0)
        effects = self.sigma2 * self.posterior.solve(residual / regression.noise)
        return np.where(regression.sampling_variance == 0, regression.estimate, synthetic + effects)

    def weighted_residual(self) -> Floats:
        """V⁻¹(y − Xβ)."""
        return self.posterior.solve(self.precision @ self.residual) / self.regression.noise

    def unit_vectors(self) -> Iterator[Floats]:
        """The identity matrix, a few columns at a time."""
        count = len(self.graph)
        for part in self.batches(count):
            yield np.eye(count, len(range(count)[part]), -part.start)

    def batches(self, columns: int) -> Iterator[slice]:
        return chunks(columns, min(len(self.graph), 2_000), _NUMBERS)

    def diagonals(self) -> Diagonals:
        pieces = []
        for unit in self.unit_vectors():
            solved = self.posterior.solve(unit)
            pieces.append([dots(unit, solved), dots(self.precision @ unit, solved)])
        spread, left = np.hstack(pieces)
        noise = self.regression.noise
        g2 = dots(self.unshrunk.T, self.covariance @ self.unshrunk.T)
        return Diagonals(self.sigma2 * spread, g2, left / noise, (left - g2 / noise) / noise)


def dots(first: Floats, second: Floats) -> Floats:
    """The inner product of each pair of columns."""
    products: Floats = np.einsum("ij,ij->j", first, second)
    return products
