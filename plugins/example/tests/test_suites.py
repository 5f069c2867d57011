"""The conformance suites, one for each method."""

from saeframe.testing import BenchmarkerSuite, ModelSuite, MSEEstimatorSuite, SelectorSuite


class TestComposite(ModelSuite):
    method = "composite"
    examples = 3
    calibration_runs = 40


class TestBackward(SelectorSuite):
    method = "backward"
    model = "composite"
    examples = 3


class TestButarLahiri(MSEEstimatorSuite):
    method = "butar-lahiri"
    model = "composite"
    examples = 2
    calibration_runs = 20

    def options(self, example):
        return {"replicates": 30}


class TestAdditive(BenchmarkerSuite):
    method = "additive"
    examples = 3
