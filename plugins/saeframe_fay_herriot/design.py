"""The design variance of a model's estimates."""

from typing import ClassVar

import attrs
from scipy import sparse

from saeframe.interfaces import MSE, Chain, Linearises, MSEEstimator
from saeframe.numerics import BlockErrors


@attrs.frozen
class DesignVariance(MSEEstimator):
    """The Taylor variance over repeated samples (equation 22), with σ²ᵥ held fixed.

    It counts the sampling errors of the direct estimates and of estimated covariates.
    """

    name: ClassVar[str] = "design"
    needs: ClassVar[tuple[type, ...]] = (Linearises,)
    variance_only: ClassVar[bool] = True

    def estimate(self, chain: Chain) -> MSE:
        errors = BlockErrors(
            [
                (part.rows, part.fitted.linearisation())
                for part in chain.parts
                if isinstance(part.fitted, Linearises)
            ]
        )
        identity = sparse.eye_array(len(chain.estimate), format="csr")
        return MSE(mse=errors.combination_mse(identity), errors=errors)
