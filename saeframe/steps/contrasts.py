"""Combinations of periods within each domain."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from saeframe.errors import SaeError, listing, mismatches
from saeframe.numerics import Floats, Ints, Mask, Weights
from saeframe.steps.fitting import Fitting


@attrs.frozen(eq=False)
class Contrasts:
    """A combination for each series: a domain, in an arm if the fit has rows for both."""

    weights: Weights
    anchor: Ints
    """For each combination, a row of the fit that has its keys."""
    complete: Mask
    """False where the series lacks a period that the combination needs."""

    @classmethod
    def of(cls, fitting: Fitting, given: Any) -> "Contrasts":
        grid, coefficients = _grid(fitting), _coefficients(fitting, given)
        used = np.flatnonzero(coefficients)
        return cls._from(fitting, grid[:, used], coefficients[used], grid.max(axis=1))

    @classmethod
    def change(cls, fitting: Fitting, lag: Any) -> "Contrasts":
        grid, time = _grid(fitting), fitting.survey.cells.time
        if not isinstance(lag, int | np.integer) or lag < 1:
            raise SaeError(f"lag must be a whole number from 1, not {lag!r}.")
        later = np.flatnonzero(np.isin(time - lag, time))
        if not len(later):
            raise SaeError(f"No two periods are {lag} lags apart. Choose another lag.")
        pairs = np.stack([grid[:, later], grid[:, np.searchsorted(time, time[later] - lag)]], -1)
        pairs = pairs[pairs[..., 0] >= 0]
        return cls._from(fitting, pairs, np.array([1.0, -1.0]), pairs[:, 0])

    @classmethod
    def _from(cls, fitting: Fitting, rows: Ints, values: Floats, anchor: Ints) -> "Contrasts":
        complete = rows.min(axis=1) >= 0
        at = (np.repeat(np.flatnonzero(complete), len(values)), rows[complete].ravel())
        shape = (len(rows), len(fitting.estimate))
        return cls(sparse.csr_array((np.tile(values, complete.sum()), at), shape), anchor, complete)

    def direct_variance(self, fitting: Fitting, variance: Floats) -> Floats:
        cells, correlation = fitting.survey.cells, fitting.survey.correlation
        result: Floats = self.weights.power(2) @ variance
        if correlation is None or not self.complete.any():
            return result
        rows = self.weights.indices.reshape(self.complete.sum(), -1)
        scaled = self.weights.data.reshape(rows.shape) * np.sqrt(variance[rows])
        matrices, period = correlation.matrices(cells.time), cells.period[fitting.cell[rows]]
        domain = cells.domain[fitting.cell[rows[:, 0]]] % len(matrices)
        blocks = matrices[domain[:, None, None], period[:, :, None], period[:, None, :]]
        result[self.complete] = np.einsum("gs,gst,gt->g", scaled, blocks, scaled)
        return result


def _grid(fitting: Fitting) -> Ints:
    """Series × periods: the fit's row, or -1."""
    cells = fitting.survey.cells
    if len(cells.time) < 2:
        raise SaeError("This step combines periods, so name their column with direct(period=...).")
    if fitting.by_period and fitting.survey.correlation:
        raise SaeError(
            f"Sampling errors are correlated across periods, which {fitting.model.name!r} "
            "fitted one by one, so their combination has no MSE. Use a model that spans periods."
        )
    arm = np.zeros(len(fitting.cell), int) if fitting.arm is None else fitting.arm
    grid = np.full((arm.max() + 1, len(cells.domains), len(cells.time)), -1)
    grid[arm, cells.domain[fitting.cell], cells.period[fitting.cell]] = np.arange(len(arm))
    return grid.reshape(-1, len(cells.time))


def _coefficients(fitting: Fitting, given: Any) -> Floats:
    periods = fitting.survey.cells.periods
    assert periods is not None
    if isinstance(given, Mapping | pd.Series):
        index, coefficients = pd.Index(periods), np.zeros(len(periods))
        for period, weight in given.items():
            position = index.get_indexer([period])[0]
            if position < 0:
                raise SaeError(f"Unknown period {mismatches([period], periods.tolist())}")
            coefficients[position] += weight if pd.api.types.is_number(weight) else np.nan
    else:
        coefficients = np.array(
            [w if pd.api.types.is_number(w) else np.nan for w in np.ravel(given)], float
        )
    if coefficients.shape != periods.shape or not np.isfinite(coefficients).all():
        raise SaeError(
            "weights must map periods to finite numbers, or list one for each of "
            f"{listing(periods.tolist(), 20)}."
        )
    if not coefficients.any():
        raise SaeError("weights must have an entry other than zero.")
    return coefficients
