"""A table's column on the user's own shapes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saeframe.data.labels import joint_codes, require_matches
from saeframe.data.table import Table
from saeframe.errors import SaeError
from saeframe.numerics.arrays import first_rows
from saeframe.output.plots.style import Axes, axes, literal


def choropleth(
    frame: pd.DataFrame, keys: Sequence[Hashable], shapes: Any, column: str, ax: Axes, choose: str
) -> Axes:
    """Shapes without a value are grey. `choose` names the options that pick one row per domain."""
    if not hasattr(shapes, "geometry") or not hasattr(shapes, "crs"):
        raise SaeError("A map needs a GeoDataFrame with the domain columns: pip install geopandas")
    if frame.empty or frame.duplicated(list(keys)).any():
        raise SaeError(f"A map needs one row for each domain. Choose them with {choose}.")
    if any(key not in shapes and key in shapes.index.names for key in keys):
        shapes = shapes.reset_index()
    own, theirs = Table(frame, "the result"), Table(shapes, "the map")
    own_codes, codes = joint_codes([own, theirs], keys)
    require_matches(own, own_codes, theirs, codes, keys)
    row = first_rows(own_codes, int(codes.max()) + 1)[codes]
    values = np.where(row >= 0, own.numbers(column, missing=True)[row], np.nan)
    reach = np.nanmax(abs(values))
    colours = {"cmap": "viridis"}
    if np.nanmin(values) < 0 < np.nanmax(values):
        colours = {"cmap": "PuOr_r", "vmin": -reach, "vmax": reach}
    ax = axes(ax, "", "")
    shapes.plot(
        values,
        ax=ax,
        legend=True,
        legend_kwds={"label": literal(column), "shrink": 0.7},
        missing_kwds={"color": "#D5D8DC"} if np.isnan(values).any() else None,
        edgecolor="white",
        linewidth=0.4 if len(shapes) <= 500 else 0,
        **colours,
    )
    ax.set_axis_off()
    return ax
