"""A simulated survey with the values that it tries to estimate."""

import attrs
import pandas as pd


@attrs.frozen(eq=False)
class Simulated:
    data: pd.DataFrame
    """What the survey observed."""
    truth: pd.DataFrame
    """The true values, a row per domain (and period)."""
