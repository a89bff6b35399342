"""The ways of fitting, by the names that a job gives them."""

from ..pricing.fitted_options import Problem
from .bsde.pricer import DeepBsde
from .gaussian_process import GaussianProcess
from .method import Method, Pricer
from .regression import DeepExpectation, Regression

METHODS: dict[str, type[Method]] = {
    "regression": Regression,
    "network": DeepExpectation,
    "gaussian_process": GaussianProcess,
    "bsde": DeepBsde,
}


def method_for(problem: Problem, gpu: bool = False, pricer: Pricer | None = None) -> Method:
    return METHODS[problem.method](problem, gpu, pricer)
