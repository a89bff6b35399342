"""Values options by the deep BSDE solver, with the driver f = -r Y and the payoff as the terminal value g.

The source is Mekkaoui 2024, section 5.3. The regression that follows the solver is ours: see "BSDE" in
docs/methods/valuation.md.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...learning.learner import Learner
from ...learning.model import Arrays
from ..payoffs import Payoffs
from ..proxy import Proxy
from ..regression import Regression
from ..sampling import Sample
from .directions import Directions, Equations
from .martingales import Martingales, Moves
from .solver import Solution, Solver

_PATHS_PER_SOLVED = 4  # an error in Z only adds noise to the labels, so it is learned on fewer paths than they are
_UPDATES_FACTOR = 5  # times a date's, as one descent fits every step, and from nothing


class DeepBsde(Regression):
    """Solves one BSDE for each option, and regresses the option's value on the hedged payoffs.

    The solver's Y is a process along a path, while a run needs a function of the state. So each time's function is
    fitted to the payoff less the later gains Z . dM, on paths that the solver has not seen. That label has the true
    value for its conditional mean, and little noise.
    """

    def fit(self, learner: Learner) -> dict[str, np.ndarray]:
        share = self.sampler.share(learner.group)
        arrays = dict[str, np.ndarray]()
        tiles = share[: -(-len(share) // _PATHS_PER_SOLVED)]
        for option in range(len(self.problem.options)):
            directions = Directions.of(self._training(option, tiles), learner.group)
            solver = Solver(directions, self._training(option, tiles), learner)
            solution = solver.solve(0, _UPDATES_FACTOR * learner.training.updates)
            arrays |= {f"bsde.{option}.{name}": array for name, array in solution.to_arrays().items()}
        unseen = range(share.start + self.sampler.tiles, share.stop + self.sampler.tiles)
        return arrays | self.fit_labels(learner, self._labelled(arrays, self.sampler.training(unseen)))

    def today(self, arrays: Arrays, sample: Sample) -> Tensor:
        return self._labels(arrays, sample)[0]

    def gains(self, arrays: Arrays, sample: Sample) -> Tensor:
        """Return the hedging gains Z . dM [step, option, path], discounted to today."""
        moves = self._martingales.of(sample.state)
        by_option = []
        for option in range(len(self.problem.options)):
            prefix = f"bsde.{option}."
            stored = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
            by_option.append(Solution.from_arrays(stored, self.device).gains(self._equation(option, sample, moves)))
        return torch.stack(by_option, dim=1)

    @cached_property
    def _martingales(self) -> Martingales:
        return Martingales(self.sampler.compiled, self.problem.market)

    @cached_property
    def _proxies(self) -> list[Proxy]:
        options = self.problem.options
        alone = (replace(self.problem, options=options[k : k + 1]) for k in range(len(options)))
        return [Proxy(Payoffs(problem, self.device)) for problem in alone]

    def _training(self, option: int, tiles: range) -> Iterator[Equations]:
        """Yield one option's training paths. They start from today's state, where Y0 is one number."""
        for sample in self.sampler.training(tiles, spread=False):
            yield self._equation(option, sample, self._martingales.of(sample.state))

    def _equation(self, option: int, sample: Sample, moves: Moves) -> Equations:
        """Return one option's BSDE. The proxy gives the features and the guide, but its deltas are not used."""
        proxy = self._proxies[option]
        features = []
        values = []
        for index, inputs in enumerate(sample.inputs[:-1]):
            approximation = proxy.at(index, inputs)
            features.append(approximation.features[0])
            values.append(approximation.value)
        discounted = torch.stack([*values, proxy.payoffs.payoff(sample.inputs[-1])]) * sample.discount[:, None]
        return Equations(discounted[-1], *moves, torch.stack(features), discounted.diff(dim=0))

    def _labels(self, arrays: Arrays, sample: Sample) -> Tensor:
        """Return the payoff less the later gains, valued at each time before the expiry: [time, option, path]."""
        later_gains = self.gains(arrays, sample).flip(0).cumsum(dim=0).flip(0)
        return (sample.discount[-1] * self.payoffs.payoff(sample.inputs[-1]) - later_gains) / sample.discount[:-1, None]

    def _labelled(self, arrays: Arrays, samples: Iterable[Sample]) -> Iterator[tuple[Sample, Tensor]]:
        return ((sample, self._labels(arrays, sample)) for sample in samples)
