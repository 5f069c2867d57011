"""Warnings for designs whose direct estimates are biased, or whose variances are rough."""

import numpy as np
import pandas as pd
import pytest

from saeframe import SaeWarning


def population():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"domain": np.arange(4000) % 8, "x": rng.gamma(2, size=4000)})
    return people.assign(y=2 * people["x"] + rng.normal(size=4000))


@pytest.mark.parametrize("calibration", ["common-slopes", "overall"])
def test_greg_variances_from_three_units_are_called_rough(calibration):
    people = population()
    sample = people.head(400).drop(range(24, 400, 8))
    with pytest.warns(SaeWarning, match="variances of 0 rest on the residuals of two or three"):
        sample.sae.direct("y", "domain", calibrate="x", calibration=calibration, population=people)


def test_a_share_that_calibration_carries_out_of_range_is_cut_and_named():
    people = population().assign(y=lambda frame: 1 * (frame["x"] > 3))
    sample = people[people["x"] > 2.5].head(200)
    with pytest.warns(SaeWarning, match="out of the outcome's range"):
        direct = sample.sae.direct("y", "domain", calibrate="x", population=people)
    assert direct.to_frame()["estimate"].min() == 0
