"""The aligned arrays that a model is given. A model names the kind it needs in `needs`."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from saeframe.errors import SaeError, listing
from saeframe.numerics import Floats, Ints, Mask, ratio
from saeframe.numerics.rank import condensed, dependent_columns


@attrs.frozen(eq=False, kw_only=True)
class ModelData:
    """What every model gets. Covariates are finite, and of full rank over what was sampled.

    Attributes
    ----------
    covariates : ndarray of float
        The model matrix, in the user's units: a row per domain, cell or unit. The intercept comes
        first, if there is one.
    terms : tuple of str
        A name for each of its columns.
    labels : ndarray
        The user's label for each estimate (a tuple for several keys), for options and messages.
    size : ndarray of float or None
        The population size behind each estimate, if known.
    statistic : str
        What is estimated: "mean" or "total". At area level it may also be "ratio", "gini", "median"
        or a quantile such as "q90".
    """

    covariates: Floats
    terms: tuple[str, ...]
    labels: NDArray[Any]
    size: Floats | None
    statistic: str

    def named(self, at_fault: Mask | Ints) -> str:
        """The first few labels, for a message.

        Parameters
        ----------
        at_fault : ndarray of bool or int
            A mask over the estimates, or their positions.

        Returns
        -------
        str
            Their labels, and how many more there are.
        """
        return listing(self.labels[at_fault])

    def with_columns(self, columns: Sequence[int]) -> Self:
        """The same data with only some columns of the model matrix.

        Parameters
        ----------
        columns : sequence of int
            Positions in `terms`.

        Returns
        -------
        ModelData
            Of the same kind, with everything that follows the columns narrowed alike.
        """
        terms = tuple(self.terms[column] for column in columns)
        return attrs.evolve(self, covariates=self.covariates[:, columns], terms=terms)

    def _require_full_rank(self, rows: Floats, gone: Mask) -> None:
        if dependent_columns(condensed(rows), range(rows.shape[1])):
            raise SaeError(
                f"Too few data are left to estimate every coefficient without {self.named(gone)}."
            )


@attrs.frozen(eq=False)
class CovariateErrors:
    """Sampling error in the model matrix, which stems from k estimated variables.

    The error in row i is `slope[i] @ u`, where u has the covariance `covariance[i]`. Reading
    either raises `SaeError` if a variance is missing or a term has no derivative.
    """

    _slope: Floats
    _covariance: Floats
    _refusal: str = ""

    @property
    def slope(self) -> Floats:
        """Rows × columns × k."""
        return self._known(self._slope)

    @property
    def covariance(self) -> Floats:
        """Rows × k × k."""
        return self._known(self._covariance)

    def with_columns(self, columns: Sequence[int]) -> Self:
        """The errors of only some columns of the model matrix.

        Parameters
        ----------
        columns : sequence of int
            Their positions.

        Returns
        -------
        CovariateErrors
            With `slope` narrowed.
        """
        return self if self._refusal else attrs.evolve(self, slope=self._slope[:, columns])

    def _known(self, values: Floats) -> Floats:
        if self._refusal:
            raise SaeError(self._refusal)
        return values

    def matrices(self) -> Floats:
        """The covariance of each row of the model matrix.

        Returns
        -------
        ndarray of float
            Rows × columns × columns.
        """
        return self.slope @ self.covariance @ self.slope.swapaxes(1, 2)


@attrs.frozen(eq=False, kw_only=True)
class AreaData(ModelData):
    """Direct estimates for one period, a row per domain.

    It has the fields of `ModelData` as well.

    Attributes
    ----------
    estimate : ndarray of float
        The direct estimates. NaN where the domain is unsampled. From microdata, ratios, quantiles
        and Ginis come without the bias that small samples give them.
    sampling_variance : ndarray of float
        Their variances, after any smoothing. NaN where unsampled, zero only where fully enumerated,
        and otherwise positive. `Model.needs_variances` can relax that.
    n : ndarray of float
        Sample sizes; NaN if the user gave none.
    covariate_errors : CovariateErrors or None
        The sampling error of estimated covariates; None if all are known.
    all_labels : ndarray or None
        The domains of every period, some of which this one may lack; None if they are `labels`.
    domain_columns : tuple
        The names of the columns that `labels` are from, to match an option that is a frame.
    smoothing : str or None
        How `sampling_variance` was smoothed: "pooled", "blended", "gvf", or "custom" for the user's
        function. None if it was not.
    two_values : tuple of float or None
        The outcome's lower and higher value, if it is known to have only two.

    Examples
    --------
    >>> import numpy as np
    >>> from saeframe.interfaces import Fitted, Model
    >>> from saeframe.testing import Example
    >>> class Look(Model):
    ...     name = "look"
    ...
    ...     def fit(self, data):
    ...         print(data.covariates.shape, data.sampled.sum(), data.named(~data.sampled))
    ...         return Fitted(estimate=np.nan_to_num(data.estimate))
    >>> fit = Example(domains=20, unsampled=2).direct().fit(Look(), "x")
    (20, 2) 18 19, 20
    """

    estimate: Floats
    sampling_variance: Floats
    n: Floats
    covariate_errors: CovariateErrors | None = None
    all_labels: NDArray[Any] | None = None
    domain_columns: tuple[Hashable, ...] = ()
    smoothing: str | None = None
    two_values: tuple[float, float] | None = None
    _raw_variance: Floats | None = None
    _effective_n: Floats | None = None

    @property
    def raw_variance(self) -> Floats:
        """Each domain's own variance, before any smoothing. It may be zero or missing."""
        own = self.sampling_variance if self._raw_variance is None else self._raw_variance
        return np.where(self.sampled, own, np.nan)

    @property
    def effective_n(self) -> Floats:
        """The size of a simple random sample whose mean would be as precise.

        It counts weights, clusters and the sampling fraction as far as they are known and, for a
        two-valued outcome, strata and calibration too. It is infinite for a census, and NaN for
        ready-made estimates without `n`.
        """
        if self._effective_n is not None:
            return self._effective_n
        return self.n if self.size is None else ratio(self.n, 1 - self.n / self.size, np.inf)

    @property
    def sampled(self) -> Mask:
        """Whether each row has a direct estimate."""
        return ~np.isnan(self.estimate)

    def design_effect(self, out_of: float = 1) -> float:
        """For estimates that are shares, what `effective_n` must still be divided by.

        It is one figure for all domains, since a domain's own is 0/0 at a share of 0: the variances
        over those of binomial samples, each counted by its n − 1 degrees of freedom. It is 1 if the
        outcome is known to have two values, since `effective_n` then has the whole design effect.

        Parameters
        ----------
        out_of : float
            The estimate at a share of 1.

        Returns
        -------
        float
            Above zero.
        """
        if self.two_values and self._effective_n is not None:
            return 1
        share, variance = (self.estimate / out_of).clip(0, 1), self.sampling_variance / out_of**2
        unit, size = share * (1 - share), self.effective_n
        used = (self.n > 1) & np.isfinite(size) & ((variance > 0) | (unit == 0))
        freedom, fewest = self.n[used] - 1, np.minimum(self.n, size)[used]
        observed = freedom @ np.nan_to_num(size[used] * variance[used])
        binomial = freedom @ ratio(fewest * unit[used], (fewest - 1).clip(0), 0)
        return float(observed / binomial) if observed > 0 and binomial > 0 else 1

    def with_columns(self, columns: Sequence[int]) -> Self:
        errors = self.covariate_errors and self.covariate_errors.with_columns(columns)
        return attrs.evolve(ModelData.with_columns(self, columns), covariate_errors=errors)

    def sampled_domains(self) -> Ints:
        """The domains that `without` can leave out.

        Returns
        -------
        ndarray of int
            Their positions, from 0.
        """
        return np.flatnonzero(self.sampled)

    def without(self, domain: int) -> Self:
        """The same data, had one domain not been sampled.

        Parameters
        ----------
        domain : int
            One of `sampled_domains()`.

        Returns
        -------
        ModelData
            Of the same kind, in which that domain is still to be predicted.

        Raises
        ------
        SaeError
            If the other domains do not determine every coefficient.
        """
        return self._unsampled(np.arange(len(self.estimate)) == domain)

    def _unsampled(self, rows: Mask) -> Self:
        self._require_full_rank(self.covariates[self.sampled & ~rows], rows)
        return attrs.evolve(
            self,
            estimate=np.where(rows, np.nan, self.estimate),
            sampling_variance=np.where(rows, np.nan, self.sampling_variance),
        )


@attrs.frozen(eq=False, kw_only=True)
class ArmData(AreaData):
    """One period of a parallel run. The inherited fields describe the alternative arm.

    The model matrix has full rank over the domains that either arm sampled.

    Attributes
    ----------
    regular_estimate : ndarray of float
        The regular arm's direct estimates; NaN where it has no sample.
    regular_variance : ndarray of float
        Their variances.
    arm_correlation : ndarray of float or float
        The correlation between each domain's two sampling errors, where the arms share clusters or
        replicate weights; otherwise 0. A model that counts it says so with `uses_clusters`.
    """

    regular_estimate: Floats
    regular_variance: Floats
    arm_correlation: Floats | float = 0.0

    @property
    def difference_variance(self) -> Floats:
        """The sampling variance of regular minus alternative; NaN unless both have a sample."""
        both = self.regular_variance * self.sampling_variance
        total = self.regular_variance + self.sampling_variance
        return np.asarray(total - 2 * self.arm_correlation * np.sqrt(both))


@attrs.frozen(eq=False, kw_only=True)
class PanelData(AreaData):
    """All periods at once, a row per cell, sorted by domain and then period.

    It has the fields of `AreaData` as well.

    Attributes
    ----------
    domain : ndarray of int
        Each row's domain, from 0.
    period : ndarray of int
        Each row's position in `time`.
    time : ndarray of int
        For each period, the lags since the first: a skipped year leaves a gap.
    sampling_correlation : ndarray of float or None
        Domains (or 1, for all) × periods × periods; None for independent sampling errors.
    """

    domain: Ints
    period: Ints
    time: Ints
    sampling_correlation: Floats | None

    def sampled_domains(self) -> Ints:
        return np.unique(self.domain[self.sampled])

    def without(self, domain: int) -> Self:
        return self._unsampled(self.domain == domain)


@attrs.frozen(eq=False, kw_only=True)
class MultivariateData(ModelData):
    """Several measures of one period. Arrays of estimates are measures × domains.

    The fit's estimates are all domains of the first measure, then all of the next. A coefficient,
    parameter or criterion of one measure has the key `(measures[k], name)`.

    Attributes
    ----------
    measures : tuple
        The label of each.
    estimate : ndarray of float
        The direct estimates. NaN where a domain lacks a measure.
    sampling_covariance : ndarray of float
        Domains × measures × measures; NaN for a measure that the domain lacks, and zero for one
        that is fully enumerated. Ready-made estimates count as uncorrelated. A question's
        categories add up, so theirs is singular.
    n : ndarray of float
        The sample sizes; NaN if the user gave none.
    uses : ndarray of bool
        Measures × columns of the model matrix: those that each measure's formula has.
    """

    measures: tuple[Hashable, ...]
    estimate: Floats
    sampling_covariance: Floats
    n: Floats
    uses: Mask

    @property
    def sampled(self) -> Mask:
        """Measures × domains: whether there is a direct estimate."""
        return ~np.isnan(self.estimate)

    def with_columns(self, columns: Sequence[int]) -> Self:
        return attrs.evolve(ModelData.with_columns(self, columns), uses=self.uses[:, columns])

    def sampled_domains(self) -> Ints:
        """The domains that `without` can leave out.

        Returns
        -------
        ndarray of int
            Their positions, from 0.
        """
        return np.flatnonzero(self.sampled.any(axis=0))

    def without(self, domain: int) -> Self:
        """The same data, had one domain not been sampled.

        Parameters
        ----------
        domain : int
            One of `sampled_domains()`.

        Returns
        -------
        ModelData
            Of the same kind, in which that domain is still to be predicted.

        Raises
        ------
        SaeError
            If the other domains do not determine every coefficient.
        """
        gone = np.arange(len(self.labels)) == domain
        for sampled, uses in zip(self.sampled, self.uses, strict=True):
            self._require_full_rank(self.covariates[sampled & ~gone][:, uses], gone)
        covariance = np.where(gone[:, None, None], np.nan, self.sampling_covariance)
        estimate = np.where(gone, np.nan, self.estimate)
        return attrs.evolve(self, estimate=estimate, sampling_covariance=covariance)


@attrs.frozen(eq=False)
class UnitMatrices:
    """One formula or column, evaluated on the sample and on the population.

    Attributes
    ----------
    sample : ndarray
        A row for each sampled unit, in the order of `UnitData.outcome`.
    population : ndarray
        A row for each of the population's, in the order of `UnitData.population_domain`.
    names : tuple of str
        The formula's columns, or the label of each group.
    """

    sample: NDArray[Any]
    population: NDArray[Any]
    names: tuple[str, ...]


class RowBlocks(Protocol):
    """A matrix that is too large to keep, and is worked out for the rows that are asked for."""

    def __getitem__(self, rows: Ints | slice) -> Floats: ...
    def with_columns(self, columns: Sequence[int]) -> Self: ...


class UnitSource(Protocol):
    """The core's side of `UnitData`."""

    def matrices(self, formula: str) -> UnitMatrices: ...
    def column(self, name: Hashable) -> UnitMatrices: ...
    def groups(self, names: Sequence[Hashable]) -> UnitMatrices: ...
    def direct(
        self, values: Floats, denominator: Floats | None, rows: Ints, factor: Floats | None
    ) -> tuple[Floats, Floats]: ...
    def ranked(
        self,
        statistic: float | str,
        values: Floats,
        members: Floats | None,
        region: Ints | None,
        rows: Ints,
        factor: Floats | None,
    ) -> tuple[Floats, Floats]: ...
    def require_unit_values(self, purpose: str) -> None: ...


@attrs.frozen(eq=False, kw_only=True)
class UnitData(ModelData):
    """The sampled units of one period that have an outcome, and the population they are from.

    The population includes the sampled units, in rows that each stand for `population_count`
    units. A resample may hold a unit several times. Rows come in the user's order.

    Of the fields of `ModelData`, `covariates` has a row for each sampled unit, and `labels` and
    `size` have one for each domain.

    Attributes
    ----------
    outcome : ndarray of float
        Each sampled unit's value.
    domain : ndarray of int
        Each sampled unit's domain, as a position in `labels`.
    weight : ndarray of float
        The design weights, before any calibration; all above zero. Under replicate weights or
        several stages, a model with `uses_weights` gets each resample's own here.
    population_domain : ndarray of int
        The domain of each of the population's rows.
    population_count : ndarray of float
        How many units each of those rows stands for: 1, unless the population is given as cells.
        Every sum or mean over the population must weigh by it.
    cluster : ndarray of int or None
        Each unit's first-stage unit, if the design has clusters. One may cross domains.

    Examples
    --------
    Each domain's population mean of a regression's predictions:

    >>> import numpy as np
    >>> from saeframe.interfaces import Fitted, Model, UnitData
    >>> from saeframe.numerics import group_sums
    >>> from saeframe.testing import Example
    >>> class Synthetic(Model):
    ...     name, needs = "synthetic", UnitData
    ...
    ...     def fit(self, data):
    ...         slopes = np.linalg.lstsq(data.covariates, data.outcome, rcond=None)[0]
    ...         rows = data.population_count * (data.population_covariates @ slopes)
    ...         totals = group_sums(rows, data.population_domain, len(data.size))
    ...         return Fitted(estimate=totals / (data.size if data.statistic == "mean" else 1))
    >>> example = Example(kind="units", discrete=True, cells=True, spread=0, noise=0.1)
    >>> table = example.direct().fit(Synthetic(), "x + z").to_frame()
    >>> np.allclose(table["estimate"], example.truth["truth"], atol=0.005)
    True
    """

    outcome: Floats
    domain: Ints
    weight: Floats
    _population_covariates: Floats | RowBlocks
    population_domain: Ints
    population_count: Floats
    _rows: Ints
    _source: UnitSource
    _factor: Floats | None = None  # what a resample has multiplied the weights by
    cluster: Ints | None = None

    @property
    def population_blocks(self) -> Floats | RowBlocks:
        """The population's model matrix, to be indexed by a slice or an array of rows.

        For millions of units it is not kept, so taking it in blocks needs little memory.
        """
        return self._population_covariates

    @property
    def population_covariates(self) -> Floats:
        """All of that matrix. For millions of units, each reading works it out again."""
        return self._population_covariates[:]

    def matrices(self, formula: str) -> UnitMatrices:
        """The model matrices of another formula, such as the random part.

        Parameters
        ----------
        formula : str
            Of columns that both the sample and the population have.

        Returns
        -------
        UnitMatrices
            With a column for each term.
        """
        return self._resampled(self._source.matrices(formula))

    def column(self, name: Hashable) -> UnitMatrices:
        """A finite numeric column.

        Parameters
        ----------
        name : hashable
            A column that both the sample and the population have.

        Returns
        -------
        UnitMatrices
            With one value for each row.
        """
        return self._resampled(self._source.column(name))

    def groups(self, names: Sequence[Hashable]) -> UnitMatrices:
        """Codes from 0 for the combinations of some columns, in the order of their labels.

        Parameters
        ----------
        names : sequence
            Columns that both the sample and the population have.

        Returns
        -------
        UnitMatrices
            With a code for each row, and the label of each code in `names`.
        """
        return self._resampled(self._source.groups(names))

    def direct(self, values: Floats, denominator: Floats | None = None) -> tuple[Floats, Floats]:
        """The design's estimate of `statistic` for any unit variable, and its variance.

        Parameters
        ----------
        values : ndarray of float
            One for each sampled unit; NaN leaves a unit out.
        denominator : ndarray of float, optional
            Turns a mean into the ratio of the two variables' totals.

        Returns
        -------
        estimate, variance : ndarray of float
            For each domain; NaN where the sample does not give one.
        """
        return self._source.direct(values, denominator, self._rows, self._factor)

    def direct_statistic(
        self, statistic: float | str, *, members: Floats | None = None, region: Ints | None = None
    ) -> tuple[Floats, Floats]:
        """The outcome's quantile or Gini and its variance, exactly as `direct()` gives them.

        Parameters
        ----------
        statistic : float or "gini"
            A quantile's probability, such as 0.5.
        members : ndarray of float, optional
            How many times each sampled unit counts, such as a household's persons.
        region : ndarray of int, optional
            A code from 0 for each domain, for the estimates of those wider areas.

        Returns
        -------
        estimate, variance : ndarray of float
            For each domain or region; NaN where the sample does not give one.
        """
        return self._source.ranked(
            statistic, self.outcome, members, region, self._rows, self._factor
        )

    def require_unit_values(self, purpose: str) -> None:
        """Refuse a population whose cells hold means, which only a linear predictor can use.

        It covers the formulas asked for so far, so call it after `matrices`.

        Parameters
        ----------
        purpose : str
            What needs the units' own values, as the subject of the message.

        Raises
        ------
        SaeError
            If a sampled unit matches none of the cells.
        """
        self._source.require_unit_values(purpose)

    def with_columns(self, columns: Sequence[int]) -> Self:
        whole = self._population_covariates
        whole = whole[:, columns] if isinstance(whole, np.ndarray) else whole.with_columns(columns)
        return attrs.evolve(ModelData.with_columns(self, columns), population_covariates=whole)

    def take(self, units: Ints) -> Self:
        """The same population with other sampled units, which may repeat.

        Parameters
        ----------
        units : ndarray of int
            Positions in `outcome`.

        Returns
        -------
        UnitData
            With those units, in that order.
        """
        return attrs.evolve(
            self,
            covariates=self.covariates[units],
            outcome=self.outcome[units],
            domain=self.domain[units],
            weight=self.weight[units],
            rows=self._rows[units],
            factor=None if self._factor is None else self._factor[units],
            cluster=None if self.cluster is None else self.cluster[units],
        )

    def sampled_domains(self) -> Ints:
        """The domains that `without` can leave out.

        Returns
        -------
        ndarray of int
            Their positions, from 0.
        """
        return np.unique(self.domain)

    def without(self, domain: int) -> Self:
        """The same data, had one domain not been sampled.

        Parameters
        ----------
        domain : int
            One of `sampled_domains()`.

        Returns
        -------
        ModelData
            Of the same kind, in which that domain is still to be predicted.

        Raises
        ------
        SaeError
            If the other domains do not determine every coefficient.
        """
        gone = np.arange(len(self.labels)) == domain
        self._require_full_rank(self.covariates[self.domain != domain], gone)
        return self.take(np.flatnonzero(self.domain != domain))

    def _resampled(self, matrices: UnitMatrices) -> UnitMatrices:
        return attrs.evolve(matrices, sample=matrices.sample[self._rows])
