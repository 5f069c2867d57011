"""Array kernels that the core and plugins share. Nothing here knows of labels or pandas."""

from saeframe.numerics.area_level import AreaRegression, Conditional
from saeframe.numerics.arrays import Floats, Ints, Mask, Weights, chunks, group_sums, ratio
from saeframe.numerics.errors import BlockErrors, FactorErrors, jackknife_errors
from saeframe.numerics.linearisation import Linearisation
from saeframe.numerics.mixture import NormalMixture
from saeframe.numerics.posterior import AreaPosterior, LogPrior, SubsetPosteriors
from saeframe.numerics.replicates import Replicates, one_by_one, run_replicates

__all__ = [
    "AreaPosterior",
    "AreaRegression",
    "BlockErrors",
    "Conditional",
    "FactorErrors",
    "Floats",
    "Ints",
    "Linearisation",
    "LogPrior",
    "Mask",
    "NormalMixture",
    "Replicates",
    "SubsetPosteriors",
    "Weights",
    "chunks",
    "group_sums",
    "jackknife_errors",
    "one_by_one",
    "ratio",
    "run_replicates",
]
