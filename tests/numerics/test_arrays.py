import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from saeframe.numerics.arrays import cross


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([1, 5, 119, 10**9]))
def test_cross_ranks_the_combinations_that_occur(seed, nested, span):
    rng = np.random.default_rng(seed)
    inner = rng.integers(span, size=120)
    outer = inner * 7 % 113 if nested else rng.integers(113, size=120)
    expected = np.unique(np.c_[outer, inner], axis=0, return_inverse=True)[1]
    np.testing.assert_array_equal(cross(outer, inner), expected.ravel())
