"""The suites as parameters of one test, for those who would rather not inherit."""

from typing import Any

from saeframe.errors import SaeError, unknown
from saeframe.testing.benchmarkers import BenchmarkerSuite
from saeframe.testing.models import ModelSuite
from saeframe.testing.mse import MSEEstimatorSuite
from saeframe.testing.selectors import SelectorSuite

_SUITES = (ModelSuite, SelectorSuite, MSEEstimatorSuite, BenchmarkerSuite)
_SETTINGS = ("options", "waivers", "examples", "tolerance", "strategy", "model", "calibration_runs")


def conformance_checks(method: Any, label: str | None = None, **settings: Any) -> list[Any]:
    """Pytest parameters: for each check that applies, a function to call without arguments.

    `method` is a class or a configured instance, `label` starts the tests' names, and `settings`
    are the attributes of its suite.
    """
    cls = method if isinstance(method, type) else type(method)
    suite = next((each() for each in _SUITES if issubclass(cls, each.interface)), None)
    if suite is None:
        raise SaeError(f"Expected a method's class or an instance of it, but got {method!r}.")
    known = [name for name in _SETTINGS if hasattr(suite, name)]
    for name in settings.keys() - known:
        raise unknown("setting of the suite:", name, known)
    vars(suite).update(settings, method=method)
    return suite.parameters(f"{label or method.name}-")
