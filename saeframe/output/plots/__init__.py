"""What `.plot` offers on each result. Every method takes `ax=` and returns the axes."""

from saeframe.output.plots.estimates import DirectPlots, DiscontinuityPlots, FitPlots
from saeframe.output.plots.studies import SelectionPlots, SimulationPlots

__all__ = ["DirectPlots", "DiscontinuityPlots", "FitPlots", "SelectionPlots", "SimulationPlots"]
