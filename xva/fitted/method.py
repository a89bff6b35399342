"""The interface of the methods that fit options' values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..learning.learner import Learner
from ..learning.model import Arrays
from ..pricing.fitted_options import Problem
from .payoffs import Payoffs
from .proxy import Proxy
from .sampling import Sample, Sampler

Pricer = Callable[[int, Tensor], Tensor]  # [option, state] from the index of a time and [input, state]


class Method(ABC):
    """A way to fit the values of one problem's options as functions of the state.

    Values are [option, path], per unit and in the options' currency. The inputs are [input, path]: the log prices, then
    the rate factors. `pricer` is an exact pricer, if any is known.
    """

    def __init__(self, problem: Problem, gpu: bool = False, pricer: Pricer | None = None) -> None:
        self.problem = problem
        self.gpu = gpu
        self.pricer = pricer
        self.device = torch.device("cuda" if gpu else "cpu")
        self.payoffs = Payoffs(problem, self.device)
        self.proxy = Proxy(self.payoffs)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.problem, self.gpu)

    @abstractmethod
    def fit(self, learner: Learner) -> dict[str, np.ndarray]:
        """Fit every time's function, and return the arrays to store. This may raise `Diverged`.

        Every worker of the group makes this call, and the first one's arrays are kept.
        """

    @abstractmethod
    def values(self, arrays: Arrays, index: int, inputs: Tensor) -> Tensor:
        """Return the fitted values at the problem's time `index`, which is after today and before the expiry."""

    def today(self, arrays: Arrays, sample: Sample) -> Tensor:
        """Return labels [option, path] on fresh paths from today's state, whose mean is today's value."""
        return self.proxy.hedged_label(sample)

    def at_expiry(self, arrays: Arrays, inputs: Tensor) -> Tensor:
        return self.payoffs.payoff(inputs)

    def at(self, arrays: Arrays, index: int, inputs: Tensor) -> Tensor:
        """Return the values at any of the problem's times after today, including the expiry."""
        is_last = index == len(self.problem.times) - 1
        return self.at_expiry(arrays, inputs) if is_last else self.values(arrays, index, inputs)
