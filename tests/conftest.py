import gc

import pytest
from hypothesis import settings

from saeframe import SaeWarning, datasets

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Collecting garbage would otherwise walk all the imports and tests again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def parallel_run():
    return datasets.parallel_run().data


@pytest.fixture(scope="session")
def editions():
    return datasets.repeated_survey(domains=80).data


@pytest.fixture(autouse=True)
def _every_warning_has_a_code(monkeypatch):
    """Wherever a test draws a warning from the core or a bundled plugin."""
    uncoded, original = [], SaeWarning.__init__

    def noted(self, *args):
        original(self, *args)
        uncoded.extend(args if self.code is None else ())

    monkeypatch.setattr(SaeWarning, "__init__", noted)
    yield
    assert uncoded == []
