"""The checks of a fit, a file each. All of them run on every model."""

from collections.abc import Callable, Collection, Iterable, Sequence

from saeframe.checks import notes_and_warnings
from saeframe.checks.fit import (
    arms,
    bounds,
    covariates,
    enumeration,
    ignored_design,
    level,
    mse,
    outliers,
    quantiles,
    shares,
    shocks,
    spread,
    tails,
    totals,
    variances,
)
from saeframe.checks.fit.evidence import Evidence, evidence_of
from saeframe.steps.estimation import Estimation
from saeframe.survey.measures import Measure

Check = Callable[[Evidence], Iterable[str]]
_CHECKS: Sequence[Check] = [
    module.check
    for module in (
        *(enumeration, variances, bounds, level, outliers, shocks, mse),
        *(arms, shares, totals, quantiles),
        *(covariates, ignored_design, spread, tails),
    )
]


def of_fit(estimation: Estimation, pooled: Collection[Measure]) -> tuple[list[str], list[str]]:
    """The model's own notes and warnings, and the core's. The core has `pooled` some measures."""
    notes, warnings = _run(_CHECKS, estimation, pooled)
    return [*estimation.remarks("notes"), *notes], [*estimation.remarks("warnings"), *warnings]


def of_mse(estimation: Estimation) -> list[str]:
    """The warnings about an MSE that has replaced the model's own."""
    return _run([mse.check], estimation, ())[1]


def _run(
    checks: Sequence[Check], estimation: Estimation, pooled: Collection[Measure]
) -> tuple[list[str], list[str]]:
    found = {
        fit.measure: [sentence for check in checks for sentence in check(fit)]
        for fit in evidence_of(estimation, pooled)
    }
    return notes_and_warnings(estimation.rows, found)
