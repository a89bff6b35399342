"""Options' values as conditional means, by least squares on splines or on a network.

The network is the deep conditional expectation solver of Mekkaoui 2024, section 5.1. Both methods learn only what the
proxy misses, as "Regression and network" in docs/methods/valuation.md describes.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..errors import Diverged
from ..learning.features import Features, Scaling
from ..learning.learner import Learner
from ..learning.least_squares import Design
from ..learning.model import Arrays, Model
from ..learning.network import apply_weights
from .method import Method
from .proxy import FARTHEST, Approximation
from .sampling import Sample

_FINE = 10  # intervals of the splines in moneyness alone
_COARSE = 3  # intervals of the splines that multiply each other feature
_PAIRED = 3  # features whose products are in the basis too
_WORTHLESS = 6.0  # deviations out of the money, around which the correction fades away


class Regression(Method):
    """Regresses on cubic splines in the moneyness, times low powers of the other features."""

    def fit(self, learner: Learner) -> dict[str, np.ndarray]:
        samples = self.sampler.training(self.sampler.share(learner.group))
        return self._fit(learner, (self.proxy.hedged(sample, 1) for sample in samples))

    def fit_labels(self, learner: Learner, batches: Iterable[tuple[Sample, Tensor]]) -> dict[str, np.ndarray]:
        """Fit each time's function to this worker's labels [time, option, path], which are values as of that time.

        Those of today and of the expiry are not read, and need not be there.
        """
        times = range(1, len(self.problem.times) - 1)
        pairs = (((self.proxy.at(k, sample.inputs[k]), labels[k]) for k in times) for sample, labels in batches)
        return self._fit(learner, pairs)

    def values(self, arrays: Arrays, index: int, inputs: Tensor) -> Tensor:
        approximation = self.proxy.at(index, inputs)
        prefix = f"{index}."
        model = {name: arrays[prefix + name] for name in arrays["names"].tolist()}
        scaling = Scaling(*torch.as_tensor(model.pop("scaling"), device=self.device))
        correction = self._predict(model, _standardised(approximation.features, scaling))[:, 0, 0]
        fade = (4 * (approximation.moneyness + _WORTHLESS)).clamp(-30, 30).sigmoid()
        return self.payoffs.bounded(index, inputs, approximation.value + approximation.scale * fade * correction)

    def _fit(
        self, learner: Learner, batches: Iterator[Iterable[tuple[Approximation, Tensor]]]
    ) -> dict[str, np.ndarray]:
        """Regress the proxy's scaled error backward in time, so that a network starts from the next time's.

        Each batch of paths gives an approximation and a label at every time between today and the expiry.
        """
        held = [[(proxy.features, (label - proxy.value) / proxy.scale) for proxy, label in batch] for batch in batches]
        arrays = dict[str, np.ndarray]()
        model = None
        for index in range(len(self.problem.times) - 2, 0, -1):
            by_kind = zip(*(batch.pop() for batch in held), strict=True)
            features, labels = (torch.cat(pieces, dim=-1) for pieces in by_kind)
            del by_kind  # it would keep a second copy of this time's paths
            scaling = Scaling.of(features[:, None], learner.group)
            model = self._regress(learner, _standardised(features, scaling), labels[:, None, None], model, index)
            stored = model | {"scaling": torch.stack([scaling.centre, scaling.gain]).cpu().numpy()}
            if not all(np.isfinite(array).all() for array in stored.values()):
                raise Diverged
            arrays |= {f"{index}.{name}": array for name, array in stored.items()} | {"names": np.array(list(stored))}
        return arrays

    def _regress(
        self, learner: Learner, features: Tensor, labels: Tensor, next_model: Arrays | None, index: int
    ) -> dict[str, np.ndarray]:
        return {"readout": Design(_basis(features), 0, learner.group).regress(labels).cpu().numpy()}

    def _predict(self, arrays: Arrays, features: Tensor) -> Tensor:
        return apply_weights(torch.as_tensor(arrays["readout"], device=self.device), _basis(features))


class DeepExpectation(Regression):
    """Regresses on a network of the same features."""

    def _regress(
        self, learner: Learner, features: Tensor, labels: Tensor, next_model: Arrays | None, index: int
    ) -> dict[str, np.ndarray]:
        start = Model.from_arrays(next_model, self.device) if next_model else None
        return learner.fit_mean(_network_inputs(features), labels, start, index)[0].to_arrays()

    def _predict(self, arrays: Arrays, features: Tensor) -> Tensor:
        return Model.from_arrays(arrays, self.device).predict(_network_inputs(features))


def _standardised(features: Tensor, scaling: Scaling) -> Tensor:
    """Standardise all the features but the moneyness, and clip them so that the fit is not extrapolated far."""
    others = scaling.apply(features[:, None])[:, 0, 1:].clamp_(-FARTHEST, FARTHEST)
    return torch.cat([features[:, :1], others], dim=1)


def _splines(moneyness: Tensor, intervals: int) -> Tensor:
    """Return cubic B-splines [option, spline, path] on equal intervals of the moneyness."""
    knots = torch.arange(-1, intervals + 2, device=moneyness.device)[:, None]
    near = ((moneyness + FARTHEST) * (intervals / (2 * FARTHEST)) - knots).abs_().neg_().add_(2).clamp_(min=0)
    return (near - 1).clamp_(min=0).pow_(3).mul_(-4).add_(near.pow_(3)).div_(4)


def _basis(features: Tensor) -> Features:
    """Return the fine splines, and the coarse ones times each other feature and each product of the first few."""
    moneyness = features[:, :1]
    others = features[:, 1:]
    rows = [_splines(moneyness, _FINE)]
    if count := others.shape[1]:
        paired = min(count, _PAIRED)
        first, second = torch.triu_indices(paired, paired, device=features.device)
        others = torch.cat([others, others[:, first] * others[:, second] / FARTHEST], dim=1)
        rows.append((others[:, :, None] * _splines(moneyness, _COARSE)[:, None]).flatten(1, 2))
    return Features(features.new_ones(1, features.shape[-1]), torch.cat(rows, dim=1)[:, None])


def _network_inputs(features: Tensor) -> Features:
    """Return the features and one more with the shape of a vega, which is roughly what a wrong volatility leaves."""
    vega = (features[:, :1].square() / -2).exp()
    return Features(features.new_zeros(0, features.shape[-1]), torch.cat([features, vega], dim=1)[:, None])
