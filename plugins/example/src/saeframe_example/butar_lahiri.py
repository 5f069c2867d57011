"""An MSE estimator."""

import functools
from typing import Any, ClassVar

import attrs
import numpy as np

from saeframe.interfaces import MSE, Chain, MSEEstimator, PlugsIn, Simulates, whole_number
from saeframe.numerics import FactorErrors, Floats, one_by_one, run_replicates


@attrs.frozen
class ButarLahiri(MSEEstimator):
    """2 g1(θ) − E* g1(θ*) + E*(prediction at θ* − prediction at θ)² (Butar and Lahiri 2003).

    θ holds the fitted parameters, and θ* those refitted to data simulated from the model. Both
    predictions use the real data. Where the correction would make g1 negative, it is left out.
    """

    name: ClassVar[str] = "butar-lahiri"
    needs: ClassVar[tuple[type, ...]] = (Simulates, PlugsIn)

    replicates: int = whole_number(200, at_least=2)
    seed: int | None = whole_number(None, at_least=0)

    def estimate(self, chain: Chain) -> MSE:
        replicate = one_by_one(functools.partial(_refitted, chain))
        run = run_replicates(replicate, self.replicates, seed=self.seed)
        prediction, g1 = _predictions(chain, [part.fitted for part in chain.parts])
        predictions, g1s = run.values.swapaxes(0, 1)
        corrected = 2 * g1 - g1s.mean(axis=0)
        moved = FactorErrors.of_replicates(predictions - prediction).shared
        errors = FactorErrors(np.where(corrected < 0, g1, corrected), moved)
        return MSE(mse=errors.mse, errors=errors, notes=run.notes, warnings=run.warnings)


def _refitted(chain: Chain, _: int, rng: np.random.Generator) -> Floats:
    fits: list[Any] = [part.fitted for part in chain.parts]
    return _predictions(chain, [chain.model.fit(fitted.simulate(rng)[0]) for fitted in fits])


def _predictions(chain: Chain, fits: list[Any]) -> Floats:
    """The predictions and their g1, from the real data of each period."""
    found = np.empty((2, len(chain.estimate)))
    for part, fitted in zip(chain.parts, fits, strict=True):
        found[:, part.rows] = fitted.predict(part.data)
    return found
