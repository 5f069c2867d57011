import pytest

from tests.kit.environments import Environment


@pytest.fixture
def environment(tmp_path):
    return Environment(tmp_path / "venv")
