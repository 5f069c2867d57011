"""Simulated surveys, hypothesis strategies and conformance suites for the authors of plugins.

Inherit the suite of a method's interface, or parametrise a test with `conformance_checks`:

    class TestComposite(ModelSuite):
        method = "composite"
"""

from saeframe.extras import optional

for _library in ("hypothesis", "pytest"):
    optional(_library, "testing", "saeframe.testing")

from saeframe.testing.benchmarkers import BenchmarkerSuite  # noqa: E402
from saeframe.testing.examples import Example  # noqa: E402
from saeframe.testing.models import ModelSuite  # noqa: E402
from saeframe.testing.mse import MSEEstimatorSuite  # noqa: E402
from saeframe.testing.parametrise import conformance_checks  # noqa: E402
from saeframe.testing.selectors import SelectorSuite  # noqa: E402
from saeframe.testing.strategies import area_level, panels, parallel_runs, unit_level  # noqa: E402

__all__ = [
    "BenchmarkerSuite",
    "Example",
    "MSEEstimatorSuite",
    "ModelSuite",
    "SelectorSuite",
    "area_level",
    "conformance_checks",
    "panels",
    "parallel_runs",
    "unit_level",
]
