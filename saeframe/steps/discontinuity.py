"""Regular minus alternative, and the variance of any combination of the two arms' figures."""

from collections.abc import Mapping
from typing import Any, Protocol

import attrs
import numpy as np
from scipy import sparse

from saeframe import registry
from saeframe.errors import SaeError, listing, unknown
from saeframe.interfaces import GivesDiscontinuity, Linearises, MSEEstimator
from saeframe.numerics import Floats, Weights
from saeframe.steps.area_inputs import AreaInput
from saeframe.steps.benchmarking import Uncertainty
from saeframe.steps.fitting import Fitting
from saeframe.steps.replay import Replay
from saeframe.survey.survey import REGULAR

_ANALYTIC = ("conservative", "model", "design")
_POSTERIOR = "posterior"


class PairErrors(Protocol):
    def variance(self, regular: Weights, other: Weights, *, per_cell: bool) -> Floats:
        """Of `regular @ (regular level) − other @ (alternative level)`; it may be negative.

        `per_cell` promises diagonal weights, for which no covariance between domains is needed.
        """


@attrs.frozen(eq=False)
class Gap:
    """For each cell, regular minus alternative."""

    estimate: Floats
    variance: Floats
    """Before negative values are cut."""
    levels: tuple[Floats, Floats] | None
    """The regular and the alternative level, if the model has them."""
    errors: PairErrors
    method: str
    posterior: tuple[Any, ...] = ()
    """For each part, the model's own `Fitted` of the discontinuity."""
    estimator: MSEEstimator | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def measure(fitting: Fitting, variance: Any, options: Mapping[str, Any]) -> Gap:
    joint = fitting.model.estimates != "outcome"
    resamplers = [name for name, cls in registry.methods(MSEEstimator).items() if cls.resamples]
    allowed = [_POSTERIOR] if joint else list(_ANALYTIC)
    if variance is None:
        variance = allowed[0] if joint or fitting.can(Linearises) else "model"
    word = variance.casefold() if isinstance(variance, str) else None
    if word not in (*_ANALYTIC, _POSTERIOR):
        if word and word not in map(str.casefold, resamplers) and ":" not in word:
            raise unknown("variance", variance, allowed + resamplers)
        return _resampled(fitting, registry.configure(MSEEstimator, variance, options), resamplers)
    resample = f"Use variance={listing(resamplers)}, which needs microdata."
    if word not in allowed:
        raise SaeError(
            f"variance={word!r} does not apply to the model {fitting.model.name!r}. "
            f"Use one of {listing(allowed + resamplers)}."
        )
    if options:
        raise SaeError(f"variance={word!r} takes no options, but got {listing(options)}.")
    if fitting.benchmarks:
        raise SaeError(f"The {word} variance cannot follow a benchmarking step. {resample}")
    # An earlier mse() counts, unless it gave a variance in place of an MSE.
    uncertainty = fitting.own if fitting.uncertainty.variance_only else fitting.uncertainty
    if joint:
        return _posterior(fitting, uncertainty)
    if not fitting.can(Linearises) and (word != "model" or _uses_regular(fitting)):
        simple = "" if _uses_regular(fitting) else " Or use variance='model'."
        raise SaeError(
            f"This fit of {fitting.model.name!r} has no linearisation, which the {word} variance "
            f"needs here. {resample}{simple}"
        )
    if word != "design" and np.isnan(uncertainty.mse).all():
        raise SaeError(f"The {word} variance needs the fit's MSE. {fitting.mse_advice}")
    return _gap(fitting, _Analytic(fitting, uncertainty, word), word)


def _gap(fitting: Fitting, errors: PairErrors, method: str) -> Gap:
    count = len(fitting.survey.cells)
    if fitting.model.estimates == "difference":
        estimate, levels = fitting.estimate, None
    else:
        both = fitting.model.estimates == "arms"
        regular = fitting.estimate[count:] if both else fitting.survey.arms[REGULAR].estimate
        estimate, levels = regular - fitting.estimate[:count], (regular, fitting.estimate[:count])
    identity = sparse.eye_array(count, format="csr")
    variance = errors.variance(identity, identity, per_cell=True)
    return Gap(estimate, np.where(np.isnan(estimate), np.nan, variance), levels, errors, method)


def _posterior(fitting: Fitting, uncertainty: Uncertainty) -> Gap:
    gap = _gap(fitting, _Stacked(fitting, uncertainty), _POSTERIOR)
    if uncertainty.source:
        return attrs.evolve(gap, method=uncertainty.source)
    fits = [part.fitted for part in fitting.parts]
    if fitting.model.estimates == "arms":
        fits = [fitted.discontinuity() for fitted in fits if isinstance(fitted, GivesDiscontinuity)]
    return attrs.evolve(gap, posterior=tuple(fits))


def _resampled(fitting: Fitting, estimator: MSEEstimator, resamplers: list[str]) -> Gap:
    if not estimator.resamples:
        raise SaeError(
            f"{estimator.name!r} does not resample both arms. Use one of {listing(resamplers)}."
        )
    replay = Replay(fitting, with_regular=fitting.model.estimates == "outcome")
    uncertainty, found = replay.run(estimator)
    gap = _gap(fitting, _Stacked(fitting, uncertainty), estimator.name)
    # Resampling cannot see the error of an estimate that has no variance, raw or smoothed.
    unseen = np.isnan(fitting.survey.arms[REGULAR].variance) & replay.with_regular
    variance = np.where(unseen, np.nan, gap.variance)
    return attrs.evolve(
        gap, variance=variance, estimator=estimator, notes=found.notes, warnings=found.warnings
    )


def _uses_regular(fitting: Fitting) -> bool:
    return any(set(each.table) & set(fitting.survey.regular_names) for each in fitting.inputs)


@attrs.frozen(eq=False)
class _Stacked:
    """From the joint errors of the alternative level followed by the regular one."""

    fitting: Fitting
    uncertainty: Uncertainty

    def variance(self, regular: Weights, other: Weights, *, per_cell: bool) -> Floats:
        if self.fitting.model.estimates != "difference":
            regular = sparse.hstack([-other, regular], format="csr")
        elif per_cell:
            variance: Floats = regular.power(2) @ self.uncertainty.mse
            return variance
        return self.fitting.combination_mse(regular, self.uncertainty)


@attrs.frozen(eq=False)
class _Analytic:
    """Equation 14 of van den Brakel, Buelens and Boonstra (2016)."""

    fitting: Fitting
    uncertainty: Uncertainty
    method: str

    def variance(self, regular: Weights, other: Weights, *, per_cell: bool) -> Floats:
        fitting, survey = self.fitting, self.fitting.survey
        design, covariance = np.zeros((2, regular.shape[0]))
        for bound, part in zip(fitting.inputs, fitting.parts, strict=True):
            correlated = isinstance(bound, AreaInput) and survey.regular_names[0] in bound.estimated
            if isinstance(part.fitted, Linearises) and (correlated or self.method != "model"):
                linear = part.fitted.linearisation()
                design += linear.combination_mse(other[:, part.rows])
                if correlated:  # the regular arm's estimate is the first estimated covariate
                    covariance += linear.covariance_with(
                        1, regular[:, part.rows], other[:, part.rows]
                    )
        mse = design
        if self.method != "design":
            model = (
                other.power(2) @ self.uncertainty.mse
                if per_cell
                else fitting.combination_mse(other, self.uncertainty)
            )
            mse = model if self.method == "model" else np.maximum(model, design)
        own = (
            regular.power(2) @ survey.arms[REGULAR].variance
            if per_cell
            else survey.combination_variance(REGULAR, regular)
        )
        variance: Floats = own + mse - 2 * covariance
        return variance
