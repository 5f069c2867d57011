"""The Gibbs sampler with parameter expansion, with all chains advanced as one array."""

import attrs
import numpy as np

from saeframe.numerics import Floats
from saeframe_bivariate.covariance import Diagonal
from saeframe_bivariate.quadrature import Envelope, find_envelope
from saeframe_bivariate.regression import PairRegression

_LEAST_WARM_UP = 20


def sample(
    regression: PairRegression,
    structure: Diagonal,
    chains: int,
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Draws of Σ, as chains × draws × 4, after a warm-up from overdispersed starts.

    Gibbs steps alone crawl where a variance is near zero or ρ near one, the more so the more
    domains there are. So each sweep begins with a Metropolis jump that has β and v integrated out.
    """
    envelope = find_envelope(regression, structure)
    sigma = structure.sigma(attrs.evolve(envelope, root=2 * envelope.root).draw(chains, rng))
    seen = regression.sampled.any(axis=0)
    regression = attrs.evolve(
        regression,
        basis=regression.basis[:, seen],
        deviation=regression.deviation[:, seen],
        precision=regression.precision[:, seen],
    )
    history = np.empty((chains, max(draws // 10, _LEAST_WARM_UP) + draws, 4))
    for sweep in range(history.shape[1]):
        sigma, root = _jump(regression, structure, envelope, sigma, rng)
        sigma = gibbs_step(regression, structure, sigma, root, rng)
        history[:, sweep] = sigma
    return history[:, -draws:]


def gibbs_step(
    regression: PairRegression,
    structure: Diagonal,
    sigma: Floats,
    root: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw β and v as one block, and then Σ. `root` is that of `regression.factorise(sigma)`."""
    target = root[:, -1, :-1] + rng.standard_normal((len(root), len(regression.terms)))
    shift = np.linalg.solve(root[:, :-1, :-1].swapaxes(1, 2), target[..., None])[..., 0]
    residual = regression.deviation[:, None] - regression.fitted(shift)
    effects = regression.given(sigma).draw(residual, rng)
    return structure.update(sigma, effects, residual, regression.precision, rng)


def _jump(
    regression: PairRegression,
    structure: Diagonal,
    envelope: Envelope,
    sigma: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    chains = len(sigma)
    points = np.concatenate([structure.point(sigma), envelope.draw(chains, rng)])
    both = structure.sigma(points)
    root, likelihood = regression.factorise(both)
    ratios = likelihood + structure.log_prior(points) - envelope.log_density(points)
    moves = ratios[chains:] - ratios[:chains] > -rng.standard_exponential(chains)
    chosen = np.arange(chains) + chains * moves
    return both[chosen], root[chosen]
