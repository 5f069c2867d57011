"""Whether an aggregate's MSE leaves out what the design does to it."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from saeframe.numerics import Weights, ratio
from saeframe.steps.estimation import Estimation
from saeframe.survey import aggregates
from saeframe.survey.measures import Arm, Rows

_MATERIAL_CORRELATION = 1.3


def correlated_domains(
    estimation: Estimation, rows: Rows, weights: Weights, way_out: str
) -> Iterator[str]:
    """Area-level models take the sampling errors of different domains as independent."""
    survey = estimation.survey
    if not survey.samples or estimation.kind.has_units:
        return
    rows = rows.with_measures(dict.fromkeys(each.in_arm(Arm.MODELLED) for each in rows.measures))
    variance = rows.stack(lambda measure: aggregates.cell_errors(survey[measure]).variance)
    weights = weights[:, : len(rows)] @ sparse.diags_array(1.0 * (variance > 0))
    independent = weights.power(2) @ np.nan_to_num(variance)
    weights.eliminate_zeros()
    by_design = aggregates.over_rows(survey, rows, weights, aggregates.combination_variance)
    factors = ratio(by_design, independent)[independent > 0]
    factor = float(factors.mean()) if len(factors) else 1
    if not 1 / _MATERIAL_CORRELATION < factor < _MATERIAL_CORRELATION:
        yield (
            "The design correlates the domains' sampling errors, which makes a direct "
            f"aggregate's variance {factor:.2g} times what the model assumes. Use {way_out}. "
            "[domains-correlated]"
        )
