"""Array kernels that the core and plugins share. Nothing here knows of labels or pandas."""

from saeframe.numerics.area_level import AreaRegression, Conditional
from saeframe.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    Weights,
    chunks,
    group_sums,
    outer_rows,
    ratio,
)
from saeframe.numerics.criteria import conditional_criteria, studentised
from saeframe.numerics.errors import BlockErrors, FactorErrors, jackknife_errors
from saeframe.numerics.linearisation import Linearisation
from saeframe.numerics.mixture import NormalMixture
from saeframe.numerics.posterior import AreaPosterior, SubsetPosteriors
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
    "Mask",
    "NormalMixture",
    "Replicates",
    "SubsetPosteriors",
    "Weights",
    "chunks",
    "conditional_criteria",
    "group_sums",
    "jackknife_errors",
    "one_by_one",
    "outer_rows",
    "ratio",
    "run_replicates",
    "studentised",
]
