"""The area-level models, their transforms, their MSE estimators and their discontinuities.

Sampling variances run from 0.5 to 2.5. The between-domain variance is 0.2 or 2 on that scale.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from tests.validation.calibration import Case

SIGMA2 = {"small": 0.2, "large": 2.0}
SIZES = (25, 400)


def _areas(rng, count, sigma2):
    x, effect, error = rng.standard_normal((3, count))
    truth, variance = 1.5 * x + np.sqrt(sigma2) * effect, rng.uniform(0.5, 2.5, count)
    y = truth + np.sqrt(variance) * error
    return pd.DataFrame({"domain": range(count), "y": y, "variance": variance, "x": x}), truth


def plain(model, count, sigma2, rng, **options):
    frame, truth = _areas(rng, count, sigma2)
    return frame.sae.direct().fit(model, "x", **options).to_frame(), truth


def resampled(model, estimator, count, sigma2, rng):
    frame, truth = _areas(rng, count, sigma2)
    options = {} if estimator == "jackknife" else {"replicates": 100, "seed": rng.integers(2**32)}
    return frame.sae.direct().fit(model, "x").mse(estimator, **options).to_frame(), truth


def selected(count, sigma2, rng):
    """One of the ten candidates matters."""
    frame, truth = _areas(rng, count, sigma2)
    noise = pd.DataFrame(rng.standard_normal((count, 9))).add_prefix("noise")
    return frame.join(noise).sae.direct().select("cAIC").fit("hb").to_frame(), truth


def noisy_covariate(count, sigma2, rng):
    frame, truth = _areas(rng, count, sigma2)
    frame["x_variance"] = rng.uniform(0.02, 0.3, count)
    frame["x"] = rng.normal(frame["x"], np.sqrt(frame["x_variance"]))
    direct = frame.sae.direct(covariate_variance={"x": "x_variance"})
    return direct.fit("ybarra-lohr", "x").to_frame(), truth


def normal_on_scale(transform, count, sigma2, rng):
    """The transformed model holds exactly."""
    frame, truth = _areas(rng, count, sigma2)
    back = np.exp if transform == "log" else special.expit
    y = back(0.2 * frame["y"] - 1)
    slope = y if transform == "log" else y * (1 - y)
    frame = frame.assign(y=y, variance=frame["variance"] * (0.2 * slope) ** 2)
    return frame.sae.direct().fit("hb", "x", transform=transform).to_frame(), back(0.2 * truth - 1)


def _rare(linear):
    return special.expit(special.logit(0.03) + 0.35 * linear)


def _common(linear):
    return special.expit(special.logit(0.3) + 0.15 * linear)


def _squared_sine(linear):
    return np.sin(0.35 + 0.05 * linear) ** 2


def binomial(model, transform, curve, smoothing, count, sigma2, rng):
    """Counts among 40 to 200 persons."""
    frame, linear = _areas(rng, count, sigma2)
    n = np.rint(100 / frame["variance"]).astype(int)
    truth = curve(linear)
    y = rng.binomial(n, truth) / n
    direct = frame.assign(y=y, n=n, variance=y * (1 - y) / (n - 1)).sae.direct().smooth(smoothing)
    return direct.fit(model, "x", transform=transform).to_frame(), truth


def _levels(rng, count, sigma2):
    regular = 20 + 2 * rng.standard_normal(count)
    return regular, 0.8 * regular + np.sqrt(sigma2) * rng.standard_normal(count)


def _arms(count, **columns):
    arm = np.repeat(["regular", "alternative"], count)
    return pd.DataFrame({"domain": np.tile(range(count), 2), "arm": arm, **columns})


def discontinuity(model, method, count, sigma2, rng):
    """The regular arm has three times the sample, and is the covariate."""
    regular, other = _levels(rng, count, sigma2)
    variance = np.append(np.full(count, 0.5), rng.uniform(0.5, 2.5, count))
    y = rng.normal(np.append(regular, other), np.sqrt(variance))
    fit = _arms(count, y=y, variance=variance).sae.direct().fit(model, "regular_y")
    return fit.discontinuity(variance=method).to_frame(), regular - other


def share_discontinuity(count, sigma2, rng):
    regular, other = (level / 100 for level in _levels(rng, count, sigma2))
    n = np.append(np.full(count, 3000), rng.integers(500, 2500, count))
    y = rng.binomial(n, np.append(regular, other)) / n
    direct = _arms(count, y=y, n=n, variance=y * (1 - y) / (n - 1)).sae.direct()
    fit = direct.fit("hb", "regular_y", transform="arcsin")
    return fit.discontinuity().to_frame(), regular - other


def bootstrapped_discontinuity(count, sigma2, rng):
    regular, other = _levels(rng, count, sigma2)
    n = np.append(np.full(count, 60), np.rint(30 / rng.uniform(0.5, 2.5, count)).astype(int))
    cells = _arms(count, y=np.append(regular, other), strata=np.tile(range(count), 2), weight=1e3)
    units = cells.loc[cells.index.repeat(n)]
    units = units.assign(y=rng.normal(units["y"], np.sqrt(30)))
    fit = units.sae.direct().fit("hb", "regular_y")
    gap = fit.discontinuity(variance="bootstrap", replicates=100, seed=rng.integers(2**32))
    return gap.to_frame(), regular - other


def _cases(method, run, sizes=SIZES, settings=SIGMA2, runs=1000):
    return [
        Case(method, count, setting, partial(run, count, SIGMA2[setting]), runs)
        for count in sizes
        for setting in settings
    ]


_EVERYWHERE = {
    "hb": partial(plain, "hb"),
    **{f"eblup {m}": partial(plain, "eblup", method=m) for m in ("reml", "ml", "fh", "adjusted")},
    "ybarra-lohr": noisy_covariate,
    **{f"hb {scale}": partial(normal_on_scale, scale) for scale in ("log", "logit")},
    "hb arcsin": partial(binomial, "hb", "arcsin", _squared_sine, "none"),
    **{
        f"{model} arcsin, shares near 3%": partial(binomial, model, "arcsin", _rare, "none")
        for model in ("hb", "eblup")
    },
    **{
        f"hb discontinuity, {method}": partial(discontinuity, "hb", method)
        for method in ("conservative", "model", "design")
    },
    "hb discontinuity, bootstrap": bootstrapped_discontinuity,
}
_WITH_SMALL_EFFECTS = {
    "hb untransformed, shares near 3%": partial(binomial, "hb", None, _rare, "pooled"),
    "hb logit, shares near 30%": partial(binomial, "hb", "logit", _common, "none"),
    "hb logit, shares near 30%, pooled": partial(binomial, "hb", "logit", _common, "pooled"),
}
_ON_FEW_DOMAINS = {
    "hb after cAIC among 10": selected,
    "ybarra-lohr discontinuity, conservative": partial(
        discontinuity, "ybarra-lohr", "conservative"
    ),
    "hb arcsin discontinuity, conservative": share_discontinuity,
}
_OTHER_ESTIMATORS = {
    f"{model} {estimator}": partial(resampled, model, estimator)
    for estimator in ("jackknife", "parametric-bootstrap")
    for model in ("hb", "eblup")
}

CASES = [
    *(case for method, run in _EVERYWHERE.items() for case in _cases(method, run)),
    *(
        case
        for m, run in _WITH_SMALL_EFFECTS.items()
        for case in _cases(m, run, settings=["small"])
    ),
    *(case for method, run in _ON_FEW_DOMAINS.items() for case in _cases(method, run, [25])),
    *(case for m, run in _OTHER_ESTIMATORS.items() for case in _cases(m, run, [25], runs=300)),
]
