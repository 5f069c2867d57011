"""`df.sae`, the start of the chain. It only delegates, and loads the rest on first use."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from saeframe.results.direct import Direct

Names = Hashable | Sequence[Hashable]


class SaeAccessor:
    """Small area estimation on this frame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def direct(
        self,
        y: Hashable = None,
        domain: Names = None,
        *,
        variance: Hashable = None,
        se: Hashable = None,
        n: Hashable = None,
        weight: Hashable = None,
        strata: Names = None,
        cluster: Names = None,
        fpc: Hashable = None,
        lonely: str = "raise",
        statistic: str = "mean",
        calibrate: str | None = None,
        arm: Hashable = None,
        regular: Hashable = None,
        also: Names = None,
        period: Hashable = None,
        period_step: Any = None,
        autocorrelation: Sequence[float] | None = None,
        covariance: Mapping[Any, Any] | None = None,
        covariate_variance: Mapping[Hashable, Hashable] | None = None,
        areas: pd.DataFrame | None = None,
        population: pd.DataFrame | None = None,
        count: Hashable = None,
        size: Hashable = None,
    ) -> "Direct":
        """Direct estimates for each domain, from microdata or as the frame already holds them.

        Without `y`, each role that is not given goes to the column of that name.

        Args:
            y: The outcome's column.
            domain: The domain's column, or a list of them.
            variance: The sampling variances, if the rows are direct estimates.
            se: Their standard errors, in place of `variance`.
            n: Their sample sizes.
            weight: The survey weights. By default from `fpc`, else size over n, else equal.
            strata: The strata, which nest within arm and period.
            cluster: The first-stage units, which nest within strata.
            fpc: The stratum's population count of first-stage units.
            lonely: For a stratum with one first-stage unit: "raise", "certainty" (it adds no
                variance), "adjust" (its deviation from zero counts) or "average" (it counts as
                the average of the domain's other strata).
            statistic: "mean" or "total".
            calibrate: A formula, for GREG estimates with one regression per domain.
            arm: The column that tells the two arms of a parallel run apart.
            regular: The regular arm's label, if it is not "regular".
            also: More outcomes of the regular arm, which become covariates `regular_<name>`.
            period: The edition: numbers, dates, `pd.Period`s or an ordered categorical.
            period_step: One lag; by default the smallest gap. For dates, as in "1Y" or "3M".
            autocorrelation: The sampling errors' correlations at lag 1, 2 and so on.
            covariance: Instead, each domain's covariance matrix over the periods.
            covariate_variance: For estimated covariates, the columns of their sampling variances.
            areas: Covariates, a row per domain (and period). Its unsampled domains are predicted.
            population: A row per population unit, the sampled ones included.
            count: The column of `population` that makes each row a cell of so many units.
            size: The column with each domain's population size, in the frame or in `areas`.
        """
        arguments = {name: value for name, value in locals().items() if name != "self"}
        from saeframe.results.direct import run_direct

        return run_direct(self._frame, arguments)


pd.api.extensions.register_dataframe_accessor("sae")(SaeAccessor)
