"""Symmetric positive definite matrices whose entries lie near the diagonal."""

import functools
from typing import TypeAlias

import attrs
import numpy as np
from scipy import linalg, sparse

from saeframe.interfaces import SaeError
from saeframe.numerics import Floats, Weights

Matrix: TypeAlias = Floats | Weights

_BLOCK = 64  # from about this size, products of matrices outrun LAPACK's column by column solver


def lower_band(matrix: Matrix, width: int) -> Floats:
    """LAPACK's storage: row k holds the k-th diagonal below the main one."""
    band = np.zeros((width + 1, matrix.shape[0]), order="F")
    if isinstance(matrix, np.ndarray):
        for offset, diagonal in enumerate(band):
            diagonal[: len(diagonal) - offset] = matrix.diagonal(-offset)
    else:
        entries = sparse.tril(matrix, format="coo")
        band[entries.row - entries.col, entries.col] = entries.data
    return band


@attrs.frozen(eq=False)
class Cholesky:
    """The factor L of LL′, as a band."""

    band: Floats

    @classmethod
    def of(cls, band: Floats) -> "Cholesky":
        """Overwrites `band`."""
        factor, failed = linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            raise SaeError("The spatial covariance is singular. Check the data for extremes.")
        return cls(factor)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.band[0]).sum())

    def solve(self, columns: Floats) -> Floats:
        solution: Floats
        if columns.ndim == 1 or columns.shape[1] < _BLOCK:
            solution = linalg.lapack.dpbtrs(self.band, columns, lower=True)[0]
            return solution
        solution = np.array(columns, order="C")
        for rows, before, inverse, beside in self._blocks:
            solution[rows] = inverse @ (solution[rows] - beside @ solution[before])
        for rows, before, inverse, beside in reversed(self._blocks):
            solution[rows] = inverse.T @ solution[rows]
            solution[before] -= beside.T @ solution[rows]
        return solution

    @functools.cached_property
    def _blocks(self) -> list[tuple[slice, slice, Floats, Floats]]:
        """For each block of rows: the earlier columns it reaches, the inverse of its triangle on
        the diagonal, and its entries in those earlier columns."""
        width, count = len(self.band) - 1, self.band.shape[1]
        size, blocks = max(_BLOCK, width // 8), []
        for start in range(0, count, size):
            first, stop = max(start - width, 0), min(start + size, count)
            column = np.arange(first, stop)
            offset = np.arange(start, stop)[:, None] - column
            inside = (offset >= 0) & (offset <= width)
            entries = inside * self.band[inside * offset, column]
            reached = first + int(entries.any(axis=0).argmax())  # most rows are short of the band
            _, beside, triangle = np.hsplit(entries, [reached - first, start - first])
            inverse = linalg.lapack.dtrtri(triangle, lower=True)[0]
            blocks.append((slice(start, stop), slice(reached, start), inverse, beside))
        return blocks
