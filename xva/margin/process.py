"""Initial margin as a process: each set's method, scaled to today's actual margin, less its threshold."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import DeviceArray
from ..errors import Diverged, MarginError, NumericalError
from ..exposure.compiled_book import CompiledBook
from ..exposure.margin_settings import FITTED, SCALING, SIDES, model_name
from ..exposure.paths import Paths
from ..kernels.tables import TILE
from ..learning.group import even_share
from ..learning.learner import Learner
from ..learning.regressions import ModelStore
from ..learning.tensors import as_tensor
from ..simulation.counters import Purpose
from ..trades.csa import MethodName
from .book import MarginBook
from .formulas import ScheduleMargin, SimmDelta
from .least_squares import Gaussian, JohnsonMoments, JohnsonPercentiles
from .methods import Method, Nested, normal_gap
from .network import QuantileNetwork
from .period_pnl import MarginPeriodPnl

Scaling = Mapping[str, Mapping[str, float]]  # factors by netting set and side
_LARGEST_FACTOR = 1000  # between today's actual margin and the method's, either way
_NO_MARGIN = 0.01  # in base currency

METHODS: dict[MethodName, Callable[[MarginBook, Tensor], Method]] = {
    "network": QuantileNetwork,
    "gaussian": Gaussian,
    "johnson_moments": JohnsonMoments,
    "johnson_percentiles": JohnsonPercentiles,
    "nested": Nested,
    "schedule": ScheduleMargin,
    "simm": SimmDelta,
}


class MarginProcess:
    """Fits the margin methods, and gives every margined netting set's initial margin along paths.

    `served` lists the sets for which each method is computed, whether it is in use for them or only compared.
    """

    def __init__(self, compiled: CompiledBook, store: ModelStore, gpu: bool = False) -> None:
        self.compiled = compiled
        self.book = MarginBook(compiled, gpu)
        self._store = store
        margin = self.book.margin
        self.served: dict[MethodName, Tensor] = {
            name: self.book.tensor(margin.served_by(name)) for name in margin.methods
        }
        self._methods: dict[MethodName, Method] = {
            name: METHODS[name](self.book, sets) for name, sets in self.served.items()
        }
        chosen = np.array([terms.method for terms in margin.terms])
        # For each method in use, the places of the sets that use it among those that it serves.
        self._in_use: dict[MethodName, Tensor] = {
            name: self.book.tensor(np.flatnonzero(chosen[margin.served_by(name)] == name))
            for name in margin.methods
            if name in chosen
        }
        self._thresholds = self.book.tensor(np.array([float(terms.threshold) for terms in margin.terms]))[:, None, None]
        self._models: dict[tuple[str, int], Any] = {}
        self._factors: Tensor | None = None

    def fit(self, learner: Learner, finished: frozenset[tuple[str, int]], base: Scaling | None) -> Iterator[int]:
        """Fit the methods backward through the dates, yielding each, on this worker's share of the training paths.

        Models that are `finished` are skipped. A variant keeps the scaling of its `base`, since the actual margin is
        that of the base's book and market.
        """
        group = learner.group
        tiles = -(-self.book.margin.settings.paths // TILE)
        share = even_share(tiles, group.rank, group.size)
        dates = range(len(self.compiled.times))
        state = self.book.simulator.state(share.start * TILE, share.stop * TILE, Purpose.MARGIN, dates[-1])
        for date in reversed(dates):
            for name in self._methods:
                if name in FITTED and (model_name(name), date) not in finished:
                    self._fit(name, MarginPeriodPnl(self.book, state, date, share.start), learner)
            yield date
        if group.rank == 0 and (SCALING, 0) not in finished:
            self._store.save(SCALING, 0, self._scaling(MarginPeriodPnl(self.book, state[:1], 0, 0), base))

    def forecast(self, name: MethodName, pnl: MarginPeriodPnl) -> tuple[Tensor, Tensor]:
        """Return one method's margins [set, side, path] and gap [set, path], for the sets that it serves.

        The margins are before the scaling to today's actual margin, and before the threshold.
        """
        sets = self.served[name]
        margins, gap = self._methods[name].margins(pnl, self._model(name, pnl.date))
        margins = margins.clamp(min=0)  # Sanglier 2025, eq. (24)
        active = self.book.active[pnl.date, sets, None]
        if gap is None:  # the method has no estimate, so the move is taken to be normal
            deviation = pnl.deviation[sets].clamp(min=1e-15)
            gap = deviation * normal_gap(((margins[:, 0] - pnl.drift[sets]) / deviation).clamp(max=8))
        return margins * active[:, None], gap.clamp(min=0) * active

    def in_use(self, pnl: MarginPeriodPnl) -> tuple[Tensor, Tensor]:
        """Return the margins and the gap of all the sets, each by the method that its CSA names."""
        if len(self._in_use) == 1:
            return self.forecast(next(iter(self._in_use)), pnl)
        margins = pnl.value.new_empty(len(pnl.value), len(SIDES), pnl.value.shape[1])
        gap = torch.empty_like(pnl.value)
        for name, places in self._in_use.items():
            sets = self.served[name][places]
            forecast, forecast_gap = self.forecast(name, pnl)
            margins[sets] = forecast[places]
            gap[sets] = forecast_gap[places]
        return margins, gap

    def fill(self, state: DeviceArray, first_tile: int, out: Paths, first_path: int) -> None:
        """Write the margins of these tiles of the full state to `out`, from its path `first_path` on."""
        layout = self.compiled.layout
        xp = self.book.simulator.xp
        state = xp.concatenate([state[:, :, : layout.gaussians], state[:, :, layout.hazard.stop :]], axis=2)
        if self._factors is None:
            self._factors = self.book.tensor(self._store.load(SCALING, 0)["factors"])[..., None]
        paths = slice(first_path, first_path + len(state) * TILE)
        received, posted, gaps = (as_tensor(array)[..., paths] for array in (out.received, out.posted, out.gap))
        for row, date in enumerate(range(out.dates.start, out.dates.stop)):
            margins, gaps[row] = self.in_use(MarginPeriodPnl(self.book, state, date, first_tile))
            margins.mul_(self._factors).sub_(self._thresholds).clamp_(min=0)
            received[row], posted[row] = margins.unbind(1)

    def _fit(self, name: MethodName, pnl: MarginPeriodPnl, learner: Learner) -> None:
        """Fit one method at one date. The first worker stores the model."""
        date = pnl.date
        started = time.process_time()
        next_model = self._model(name, date + 1) if date + 1 < len(self.compiled.times) else None
        try:
            arrays = dict(self._methods[name].fit(pnl, learner, next_model))
        except Diverged:
            raise NumericalError("margin", date) from None
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise NumericalError("margin", date)
        seconds = learner.group.sum(pnl.value.new_tensor([time.process_time() - started]))
        self._models[name, date] = self._methods[name].model(arrays)
        self._models.pop((name, date + 1), None)
        if learner.group.rank == 0:
            self._store.save(model_name(name), date, arrays | {"seconds": seconds.cpu().numpy()})

    def _model(self, name: MethodName, date: int) -> Any:
        if (name, date) not in self._models:
            arrays = self._store.load(model_name(name), date) if name in FITTED else {}
            self._models[name, date] = self._methods[name].model(arrays)
        return self._models[name, date]

    def _scaling(self, today: MarginPeriodPnl, base: Scaling | None) -> dict[str, np.ndarray]:
        """Return `factors` [set, side], today's actual margin over the method's.

        A factor is 1 if no actual margin is given, and 0 if that side's margin is not exchanged.
        """
        terms = self.book.margin.terms
        modelled = self.in_use(today)[0].mean(dim=2).double().cpu().numpy()
        actual = np.array([set_terms.today for set_terms in terms], dtype=float)
        exchanged = np.array([set_terms.exchanged for set_terms in terms])
        names = np.array(self.compiled.parties.netting_sets)[self.book.margin.sets]
        if base is not None:
            base_factors = [[base.get(name, {}).get(side, 1.0) for side in SIDES] for name in names]
            return {"factors": np.array(base_factors) * exchanged}
        is_scaled = np.maximum(actual, modelled) > _NO_MARGIN
        factors = np.where(is_scaled, actual / np.maximum(modelled, 1e-300), 1.0)
        for place, side in np.argwhere((factors > _LARGEST_FACTOR) | (factors < 1 / _LARGEST_FACTOR)).tolist():
            cause = f"cannot be scaled to, as the method gives {modelled[place, side]:,.2f} today; correct or remove it"
            raise MarginError(names[place], f"{SIDES[side]}_today", cause)
        return {"factors": factors * exchanged}
