"""Model matrices in orthonormal form, in which neither units nor offsets cost precision."""

import numpy as np

from saeframe.numerics import Floats

_COLLINEAR = 1e-7


def rank(rows: Floats) -> int:
    """Of some rows of a matrix whose columns are about orthonormal."""
    return int(np.linalg.matrix_rank(rows, tol=_COLLINEAR)) if len(rows) else 0


def orthonormaliser(rows: Floats) -> Floats:
    """The matrix that turns the columns of `rows` into orthonormal ones."""
    transform: Floats = np.linalg.inv(np.linalg.qr(rows, mode="r"))
    return transform
