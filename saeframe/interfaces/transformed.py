"""The option `transform`: an area-level fit on another scale, brought back to the outcome's."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
from scipy import sparse, special

from saeframe.errors import SaeError, attempt
from saeframe.interfaces.capabilities import (
    CombinesErrors,
    GivesIntervals,
    Linearises,
    PlugsIn,
    Simulates,
)
from saeframe.interfaces.inputs import AreaData
from saeframe.interfaces.method import choice
from saeframe.interfaces.model import Fitted, Model, Scorer
from saeframe.interfaces.transforms import TRANSFORMS, Rescaled, Transform
from saeframe.numerics import Floats, Linearisation, Weights
from saeframe.numerics.errors import covariance_by_estimate

A = TypeVar("A", bound=AreaData)


@attrs.frozen(kw_only=True)
class TransformableModel(Model[A]):
    """A normal model of one outcome, for areas or panels, which so gains the option `transform`.

    Implement `fit_linear` in place of `fit`, and any shortcuts as `linear_scorer` and
    `refit_linear`. They see the data on the model's scale: "log", "logit" or "arcsin". The fit
    needs an MSE, and keeps its criteria, residuals and capabilities on the way back.

    Parameters
    ----------
    transform : {"log", "logit", "arcsin"}, optional
        The model's scale. On the way back, an estimate is the mean over its own error.

    Examples
    --------
    >>> import attrs
    >>> import numpy as np
    >>> from saeframe.interfaces import Fitted, TransformableModel
    >>> from saeframe.testing import Example
    >>> @attrs.frozen
    ... class Common(TransformableModel):
    ...     name = "common"
    ...
    ...     def fit_linear(self, data):
    ...         ones, y = np.ones(len(data.estimate)), data.estimate[data.sampled]
    ...         return Fitted(estimate=y.mean() * ones, mse=y.var() * ones)
    >>> table = Example(rare=True).direct().fit(Common(transform="logit")).to_frame()
    >>> bool(table["lower"].min() > 0)
    True
    """

    transform: str | None = choice(*TRANSFORMS, default=None)

    def fit_linear(self, data: A) -> Fitted:
        """As `Model.fit`, for data that are on the model's scale.

        Parameters
        ----------
        data : AreaData or PanelData
            With transformed estimates and variances.

        Returns
        -------
        Fitted
            On that scale, with an MSE.
        """
        raise NotImplementedError

    def linear_scorer(self, data: A, criterion: str) -> Scorer:
        """As `Model.scorer`, for data that are on the model's scale.

        Parameters
        ----------
        data : AreaData or PanelData
            With transformed estimates and variances.
        criterion : str
            The one that is wanted.

        Returns
        -------
        callable
            Gives the criteria of sets of columns.
        """
        return Model.scorer(attrs.evolve(self, transform=None), data, criterion)

    def refit_linear(self, replicates: Sequence[A]) -> Sequence[Floats | SaeError]:
        """As `Model.refit`, without a transform. The way back from one needs whole fits.

        Parameters
        ----------
        replicates : sequence of AreaData or PanelData
            Resampled or simulated data.

        Returns
        -------
        sequence of ndarray or SaeError
            For each, the estimates or the reason that it cannot be fitted.
        """
        return Model.refit(self, replicates)

    @property
    def needs_variances(self) -> bool:
        return self.transform != "arcsin"

    def fit(self, data: A) -> Fitted:
        if self.transform is None:
            return self.fit_linear(data)
        transform = TRANSFORMS[self.transform].of(data)
        rescaled: Any = transform.rescale(data)
        return _brought_back(transform, data, rescaled, self.fit_linear(rescaled.data))

    def scorer(self, data: A, criterion: str) -> Scorer:
        on_scale: Any = data
        if self.transform is not None:
            on_scale = TRANSFORMS[self.transform].of(data).rescale(data).data
        return self.linear_scorer(on_scale, criterion)

    def refit(self, replicates: Sequence[A]) -> Sequence[Floats | SaeError]:
        if self.transform is None:
            return self.refit_linear(replicates)
        return [attempt(lambda each: self.fit(each).estimate, data) for data in replicates]


@attrs.frozen(eq=False, kw_only=True)
class TransformedFit(Fitted):
    """The mean, variance and quantiles of back(η), for η ~ N(estimate, MSE) of the inner fit."""

    mse: Floats
    data: AreaData
    transform: Transform
    rescaled: Rescaled
    inner: Any
    slope: Floats
    """The derivative of each estimate by the inner one."""

    def interval(self, level: float) -> tuple[Floats, Floats]:
        inner: Any = self.inner
        if isinstance(inner, GivesIntervals):
            limits = inner.interval(level)
        else:
            reach = special.ndtri(0.5 + level / 2) * np.sqrt(inner.mse)
            limits = inner.estimate - reach, inner.estimate + reach
        lower, upper = map(self.transform.back, limits)
        exact = self.data.sampling_variance == 0
        # The mean of a very skewed distribution can lie beyond its quantiles.
        return (
            np.where(exact, self.estimate, np.minimum(lower, self.estimate)),
            np.where(exact, self.estimate, np.maximum(upper, self.estimate)),
        )

    def criteria(self) -> Mapping[str, float]:
        return dict(self.inner.criteria())

    def diagnostics(self) -> Mapping[str, float]:
        return dict(self.inner.diagnostics())

    def residuals(self) -> Floats | None:
        residuals: Floats | None = self.inner.residuals()
        return residuals

    def __reduce__(self) -> tuple[Any, ...]:
        """Its class is put together from the inner fit's capabilities, so cannot be imported."""
        return _capable, (attrs.asdict(self, recurse=False),)


class _Combining(TransformedFit):
    def combination_mse(self, weights: Weights) -> Floats:
        """Errors covary through their linear parts; the rest is each domain's own."""
        linear, rest = self._split(weights)
        mse: Floats = self.inner.combination_mse(linear) + weights.power(2) @ rest
        return mse

    def covariance_by_estimate(self, weights: Weights) -> Floats | None:
        linear, rest = self._split(weights)
        if (inner := covariance_by_estimate(self.inner, linear)) is None:
            return None
        covariance: Floats = self.slope[:, None] * inner + rest[:, None] * weights.T.toarray()
        return covariance

    def _split(self, weights: Weights) -> tuple[Weights, Floats]:
        rest = (self.mse - self.slope**2 * self.inner.mse).clip(0)
        return weights @ sparse.diags_array(self.slope, format="csr"), rest


class _Simulating(TransformedFit):
    def simulate(self, rng: np.random.Generator) -> tuple[AreaData, Floats]:
        simulated, truth = self.inner.simulate(rng)
        return self.transform.observe(simulated, truth, rng), self.transform.back(truth)


class _PluggingIn(TransformedFit):
    def predict(self, data: AreaData) -> tuple[Floats, Floats]:
        inner = self.inner.predict(self.transform.rescale(data).data)
        return _moments(self.transform, data, *inner)[:2]


class _Linearising(TransformedFit):
    def linearisation(self) -> Linearisation:
        """The inner one by the chain rule, with the transformed variances held fixed."""
        inner = self.inner.linearisation()
        stretch = np.ones(inner.own.shape)
        stretch[:, 0] = self.rescaled.stretch
        return Linearisation(
            own=self.slope[:, None] * inner.own * stretch,
            loading=self.slope[:, None] * inner.loading,
            influence=inner.influence * stretch[:, None, :],
            covariance=inner.covariance / (stretch[:, :, None] * stretch[:, None, :]),
        )


_CAPABILITIES: Mapping[type, type[TransformedFit]] = {
    CombinesErrors: _Combining,
    Simulates: _Simulating,
    PlugsIn: _PluggingIn,
    Linearises: _Linearising,
}


def _capable(fields: Mapping[str, Any]) -> TransformedFit:
    """A transformed fit that can do what the inner one can, and no more."""
    inner = fields["inner"]
    bases = tuple(own for able, own in _CAPABILITIES.items() if isinstance(inner, able))
    return _class_with(bases)(**fields)


@functools.cache
def _class_with(bases: tuple[type[TransformedFit], ...]) -> type[TransformedFit]:
    return type("TransformedFit", (*bases, TransformedFit), {})


def _brought_back(
    transform: Transform, data: AreaData, rescaled: Rescaled, inner: Fitted
) -> TransformedFit:
    if inner.mse is None:
        raise SaeError("The way back from a transform needs the model's own MSE.")
    estimate, mse, slope = _moments(transform, data, inner.estimate, inner.mse)
    scale = (
        f"Coefficients, variances, gamma, criteria and residuals are on the {transform.name} scale."
    )
    fields = {field.name: getattr(inner, field.name) for field in attrs.fields(Fitted)}
    return _capable(
        fields
        | {"estimate": estimate, "mse": mse, "slope": slope, "bounds": transform.bounds}
        | {"data": data, "transform": transform, "rescaled": rescaled, "inner": inner}
        | {"likelihood_of": transform.name, "notes": (scale, *rescaled.notes, *inner.notes)}
        | {
            "warnings": (
                *rescaled.warnings,
                *inner.warnings,
                *_beyond(transform, data, inner.estimate),
            )
        }
    )


def _moments(
    transform: Transform, data: AreaData, mean: Floats, variance: Floats
) -> tuple[Floats, Floats, Floats]:
    estimate, mse, slope = transform.moments(mean, variance)
    if (endless := ~np.isfinite(mse)).any():
        raise SaeError(
            f"On the {transform.name} scale {data.named(endless)} are too uncertain to have a mean "
            "and an MSE. Check their covariates and variances, or fit without a transform."
        )
    exact = data.sampling_variance == 0
    own = data.estimate.clip(*transform.bounds)
    return np.where(exact, own, estimate), np.where(exact, 0, mse), np.where(exact, 1, slope)


def _beyond(transform: Transform, data: AreaData, mean: Floats) -> tuple[str, ...]:
    """A warning for predictions on the flat ends of the back-transform."""
    flat = np.isin(transform.back(mean), transform.bounds) & (data.sampling_variance != 0)
    if not flat.any():
        return ()
    return (
        f"The regression runs past the end of the {transform.name} scale for {data.named(flat)}, "
        "so their MSE is too small. Check their covariates, or change the formula. [out-of-range]",
    )
