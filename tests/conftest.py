import pytest
from hypothesis import settings

from saeframe import datasets

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def parallel_run():
    return datasets.parallel_run().data


@pytest.fixture(scope="session")
def editions():
    return datasets.repeated_survey(domains=80).data
