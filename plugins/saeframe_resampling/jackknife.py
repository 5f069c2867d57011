"""The jackknife of Jiang, Lahiri and Wan (2002)."""

import functools
from typing import Any, ClassVar

import attrs
import numpy as np

from saeframe.interfaces import MSE, Chain, Model, MSEEstimator, Part, PlugsIn
from saeframe.numerics import BlockErrors, Floats, jackknife_errors, one_by_one, run_replicates


@attrs.frozen(kw_only=True)
class Jackknife(MSEEstimator):
    """Refits without each sampled domain, to correct g1 and to count the parameters' error."""

    name: ClassVar[str] = "jackknife"
    needs: ClassVar[tuple[type, ...]] = (PlugsIn,)

    n_jobs: int | None = None
    progress: bool | None = None

    def estimate(self, chain: Chain) -> MSE:
        mse, blocks = np.empty(len(chain.estimate)), []
        notes: tuple[str, ...] = ()
        warnings: tuple[str, ...] = ()
        for part in chain.parts:
            run = run_replicates(
                one_by_one(functools.partial(_without, chain.model, part)),
                len(part.data.sampled_domains()),
                seed=0,
                n_jobs=self.n_jobs,
                progress=self.progress,
            )
            whole = _predicted(part.fitted, part.data)
            errors = jackknife_errors(*whole, *run.values.swapaxes(0, 1))
            mse[part.rows] = errors.mse
            blocks.append((part.rows, errors))
            notes, warnings = notes + run.notes, warnings + run.warnings
        return MSE(mse=mse, errors=BlockErrors(blocks), notes=notes, warnings=warnings)


def _without(model: Model[Any], part: Part, number: int, _: object) -> Floats:
    return _predicted(model.fit(part.data.without(part.data.sampled_domains()[number])), part.data)


def _predicted(fitted: Any, data: Any) -> Floats:
    return np.array(fitted.predict(data))
