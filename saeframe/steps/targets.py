"""The step `benchmark()`: from a fit and its targets to the adjusted fit."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from saeframe.errors import SaeError
from saeframe.interfaces import Benchmarker
from saeframe.steps.benchmarking import Benchmark
from saeframe.steps.direct_figures import DirectAggregates
from saeframe.steps.estimation import Estimation
from saeframe.steps.grouping import Grouping
from saeframe.survey.biases import biases


def benchmarked(
    estimation: Estimation, method: Benchmarker, target: Any, by: Any, treatment: str
) -> tuple[Estimation, list[str]]:
    """The adjusted fit, and any warnings."""
    current = estimation.uncertainty
    estimation.require_additive("benchmark()")
    if treatment == "exact" and target is None:
        raise SaeError(
            "mse='exact' takes the target as known, but the direct estimate has sampling error. "
            "Give a target, or use mse='bias'."
        )
    if method.needs_mse and np.isnan(current.mse).any():
        raise SaeError(f"{method.name!r} needs the fit's MSE. {estimation.mse_advice}")
    grouping = Grouping.of(estimation.survey, estimation.rows, by)
    direct = DirectAggregates(estimation.direct_survey, estimation.rows, grouping)
    step = Benchmark(
        method=method,
        grouping=grouping,
        given=None if target is None else grouping.targets(target),
        treatment=treatment,
        before=estimation.estimate,
        mse=current.mse,
        direct=estimation.direct()[0],
        follows_model=not estimation.benchmarks and current.source is None,
        bounds=estimation.bounds,
        categories=estimation.categories,
        aggregates=direct if target is None else None,
    )
    adjusted = attrs.evolve(
        estimation,
        estimate=step.after,
        uncertainty=step.treat(current),
        benchmarks=(*estimation.benchmarks, step),
    )
    return adjusted, [
        *_warnings(estimation, step),
        *grouping.caveats(estimation.survey, estimation.rows, direct.represented),
    ]


def _warnings(estimation: Estimation, step: Benchmark) -> Iterator[str]:
    survey, rows = estimation.survey, estimation.rows
    undone = [earlier for earlier in estimation.benchmarks if not earlier.holds_for(step.after)]
    if undone:
        exact = (
            " They were taken as true, so the MSE is too small by the move away from them. Make "
            "the targets agree, or give this step mse='bias'."
        )
        too_small = step.treatment != "bias" and any(each.treatment == "exact" for each in undone)
        lost = "After this benchmarking, an earlier one's targets are no longer met."
        yield f"{lost}{exact * too_small} [targets-undone]"
    if not step.categories.add_up(step.after):
        yield (
            "The categories no longer add up within each domain. Check that their targets do. "
            "[categories]"
        )
    held = (step.after != step.before) & np.equal(step.after, step.bounds).any(axis=0)
    if held.any():
        yield (
            f"Benchmarking moved {rows.named(held)} to the end of the range, and the others make "
            "up the rest. Check the target, or try another benchmarker. [out-of-range]"
        )
    if step.given is None:
        for bias in rows.merged({measure: biases(survey, measure) for measure in rows.measures}):
            yield f"The target is the direct estimate, which is biased here. {bias}"
