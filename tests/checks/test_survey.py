"""Warnings for designs whose direct estimates are biased, or whose variances are rough."""

import numpy as np
import pandas as pd
import pytest


def population():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"domain": np.arange(4000) % 8, "x": rng.gamma(2, size=4000)})
    return people.assign(y=2 * people["x"] + rng.normal(size=4000))


@pytest.mark.parametrize("calibration", ["common-slopes", "overall"])
def test_greg_variances_from_three_units_get_intervals_to_match(calibration):
    people = population()
    sample = people.head(400).drop(range(24, 400, 8))
    direct = sample.sae.direct(
        "y", "domain", calibrate="x", calibration=calibration, population=people
    )
    row = direct.to_frame().iloc[0]
    assert row["n"] == 3
    assert (row["upper"] - row["estimate"]) / row["se"] > 4.3  # t with two degrees of freedom


def test_a_share_that_calibration_carries_out_of_range_is_cut_and_named():
    people = population().assign(y=lambda frame: 1 * (frame["x"] > 3))
    sample = people[people["x"] > 2.5].head(200)
    direct = sample.sae.direct("y", "domain", calibrate="x", population=people)
    assert "out of the outcome's range" in direct.summary()
    assert direct.to_frame()["estimate"].min() == 0
