"""Small simulated parallel runs, as frames of direct estimates."""

import numpy as np
import pandas as pd

import saeframe  # noqa: F401  (registers the accessor)

VARIANTS = [(c, s) for c in ("equal", "unequal") for s in ("full", "diagonal", "scalar")]
QUICK = {"draws": 40, "seed": 1}


def frame(domains=12, seed=0, slopes=(2, 2), spread=1.5):
    """The alternative arm's rows, then the regular arm's. Only `x` matters."""
    rng = np.random.default_rng(seed)
    x, noise, common = rng.standard_normal((3, domains))
    effects = spread * (common + 0.6 * rng.standard_normal((2, domains)))
    variance = rng.uniform(0.5, 1.5, (2, domains)) * [[2], [1]]
    y = rng.normal(np.array([[20], [24]]) + np.outer(slopes, x) + effects, np.sqrt(variance))
    own = {"domain": np.arange(domains), "x": x, "noise": noise, "size": 100 + np.arange(domains)}
    both = {name: np.tile(values, 2) for name, values in own.items()}
    arm = np.repeat(["old", "regular"], domains)
    return pd.DataFrame({**both, "arm": arm, "y": y.ravel(), "variance": variance.ravel(), "n": 10})


def without(table, old=(), regular=()):
    lost = _rows(table, old, regular)
    return table.assign(y=table["y"].mask(lost), variance=table["variance"].mask(lost))


def enumerated(table, old=(), regular=()):
    whole = _rows(table, old, regular)
    return table.assign(
        variance=table["variance"].mask(whole, 0), n=table["n"].mask(whole, table["size"])
    )


def patchy():
    """Domain 0 has no old arm, 1 no regular arm, and 2 neither."""
    return without(frame(), old=[0, 2], regular=[1, 2])


def _rows(table, old, regular):
    return np.where(table["arm"] == "old", table["domain"].isin(old), table["domain"].isin(regular))
