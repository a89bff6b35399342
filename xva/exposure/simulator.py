"""The simulator, which generates paths and values the book on them.

A block of paths is a pure function of the compiled book, the purpose and the range of paths. The kernels work on a
state [tile, date, row, TILE], where a tile is a group of `TILE` paths and `Layout` names the rows. Start reading at
`Simulator.paths`: it steps the state (`advance`), values the book (`read`) and takes off collateral (`margined`).
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays import DeviceArray
from ..kernels.device import kernels_for
from ..kernels.tables import DUE_TABLES, TILE, Draws, SamplingArrays, SamplingTables, StepTables, ValueTables
from ..simulation.counters import Purpose, factor_ids, stream
from .compiled_book import CompiledBook, table_kind
from .paths import SAMPLED, Paths
from .sampled_times import between, sample_initial_margin, sampling_tables

_FITTED_BATCH_BYTES = 64 * 2**20


class MarginSource(Protocol):
    """A forecast of initial margin along paths."""

    def fill(self, state: DeviceArray, first_tile: int, out: Paths, first_path: int) -> None:
        """Write the initial margin of these tiles to `out`, from its path `first_path` on."""
        ...


class ValueSource(Protocol):
    """The values of the fitted options, which the compiled tables leave out."""

    def add(self, name: str, out: DeviceArray, state: DeviceArray, first: int, first_path: int) -> None:
        """Add what the table `name` leaves out to `out`, from its date `first` and path `first_path` on."""
        ...


class _ShardTable(NamedTuple):
    """One shard's table, on the device."""

    tables: ValueTables
    widest: int  # the size of its widest basis
    columns: int


class Simulator:
    """A generator of the paths of one compiled book, on the CPU or a GPU.

    Whole paths of a book with initial margin need `margin`, and the values of one with fitted options need `fitted`.
    """

    def __init__(
        self,
        compiled: CompiledBook,
        gpu: bool = False,
        margin: MarginSource | None = None,
        fitted: ValueSource | None = None,
    ) -> None:
        self.compiled = compiled
        self._margin = margin
        self._fitted = fitted
        self.kernels = kernels_for(gpu)
        self.xp = self.kernels.xp
        self._steps = StepTables(*map(self.xp.asarray, compiled.steps))
        self._values: dict[str, list[_ShardTable]] = {}
        for shard in compiled.values:
            for name, table in shard.items():
                on_device = ValueTables(*map(self.xp.asarray, table))
                columns = table.column_count(len(compiled.times))
                self._values.setdefault(name, []).append(_ShardTable(on_device, table.widest, columns))
        self._shift = self.xp.zeros((len(compiled.times), compiled.layout.hazard.stop), dtype=np.float32)
        self._shift[:, compiled.layout.rates] = self.xp.asarray(compiled.rate_shift)
        # Default times are drawn for the counterparties and their common shocks, and not for the bank.
        drivers = compiled.hazards.drivers[: len(compiled.parties.counterparties) + len(compiled.hazards.shock_members)]
        self._default_ids = self.xp.asarray(factor_ids([f"default.{name}" for name in drivers]))
        self._last = len(compiled.times) - 1
        self._scratch: dict[str, DeviceArray] = {}
        # A fitted value costs many calls a date, which few paths would not repay.
        batch_bytes = max(self.kernels.batch_bytes, _FITTED_BATCH_BYTES if fitted else 0)
        self._batch = max(1, batch_bytes // (len(compiled.times) * compiled.layout.rows * TILE * 4))

    def paths(
        self, start: int, stop: int, purpose: Purpose = Purpose.TRAINING, buffers: dict[str, Any] | None = None
    ) -> Paths:
        """Return paths start..stop-1 at every date.

        Calls that share a `buffers` dictionary overwrite one another's result.
        """
        first_tile, tiles = _tiles(start, stop)
        buffers = {} if buffers is None else buffers
        if "paths" not in buffers or buffers["paths"].value.shape[-1] < tiles * TILE:
            buffers |= {"paths": self.allocate(tiles * TILE), "state": self.initial_state(min(self._batch, tiles))}
        out = buffers["paths"]
        state = buffers["state"]
        for done in range(0, tiles, self._batch):
            batch = state[: tiles - done]
            self.advance(batch, stream(purpose), first_tile + done, 0, self._last)
            self.read(batch, first_tile + done, out, done * TILE)
        return self.margined(out.take(start % TILE, start % TILE + stop - start))

    def continuations(
        self, start: int, stop: int, first: int, last: int, purpose: Purpose, replicas: range
    ) -> Iterator[Paths]:
        """Yield, for each replica, dates first..last of the validation paths, redrawn after date `first`.

        Each result overwrites the one before.
        """
        first_tile, tiles = _tiles(start, stop)
        state = self.state(start, stop, Purpose.VALIDATION, first)
        out = self.allocate(tiles * TILE, first, last)
        held = self._balances(state, first_tile, first)
        wanted = slice(start % TILE, start % TILE + stop - start)
        for replica in replicas:
            for done in range(0, tiles, self._batch):
                batch = state[done : done + self._batch]
                counter = stream(purpose, replica)
                self.advance(batch, counter, first_tile + done, first, last)
                self.read(batch, first_tile + done, out, done * TILE, held)
            yield self.margined(out.take(wanted.start, wanted.stop), held[:, wanted])

    def history(self, start: int, stop: int, counter: int, last: int) -> DeviceArray:
        """Return a state that has only dates 0..last, on the stream `counter`, for the tiles that hold these paths."""
        first_tile, tiles = _tiles(start, stop)
        state = self.kernels.empty((tiles, last + 1, self.compiled.layout.rows, TILE))
        state[:, :1] = self.initial_state(1)[:, :1]
        self.advance(state, counter, first_tile, 0, last)
        return state

    def completed(self, history: DeviceArray, first_tile: int, counter: int, out: Paths) -> Paths:
        """Fill `out` with the paths that follow `history` [tile, date, row, TILE], and then the stream `counter`."""
        known = history.shape[1]
        state = self.initial_state(min(self._batch, len(history)))
        for done in range(0, len(history), self._batch):
            batch = state[: len(history) - done]
            batch[:, :known] = history[done : done + self._batch]
            self.advance(batch, counter, first_tile + done, known - 1, out.dates.stop - 1)
            self.read(batch, first_tile + done, out, done * TILE)
        return self.margined(out)

    def trade_values(self, start: int, stop: int, paths: Paths) -> Iterator[list[DeviceArray]]:
        """Yield, for each step of these training `paths`, the trades' values and, under any CSA, their close-outs.

        Each is [trade, path]. They are the trades' parts of the netting sets' values in `Paths.sampled`.
        """
        assert self.compiled.by_trade is not None
        state = self.state(start, stop, Purpose.TRAINING, self._last)
        names = [name for name in ("trade_value", "trade_closeout") if name in self._values]

        wanted = slice(start % TILE, start % TILE + stop - start)

        def values(suffix: str, date: int) -> list[DeviceArray]:
            return [self.values(name + suffix, state, date)[:, wanted] for name in names]

        if not self.compiled.is_accurate:
            yield from (values("", date) for date in range(1, self._last + 1))
            return
        places = self._sampling.places[self.xp.asarray(self.compiled.by_trade.set_of_trade)].astype(np.int64)
        at_end = values("", 0)
        for date in range(1, self._last + 1):
            at_start = at_end
            at_end = values("", date)
            growth = paths.discount[date - 1] / paths.discount[date]
            # Each list has the value and then any close-out. `SamplingTables` has the same formulas by netting set.
            starts = [(value - paid) * growth for value, paid in zip(at_start, values("_paid", date - 1), strict=True)]
            ends = [value + owed for value, owed in zip(at_end, values("_owed", date), strict=True)]
            share = paths.sampled_share[date]
            sampled = [between(starts[0], ends[0], share)]
            if len(names) > 1:
                # A trade with no CSA has the same move, which is 0, from either end.
                is_late = share > (self._sampling.switches[date - 1][places - 1, None] if date > 1 else -1)
                early_spike = self.values("trade_closeout_spike_start", state, date - 1)[:, wanted] * growth
                late_spike = self.values("trade_closeout_spike_end", state, date)[:, wanted]
                move = self.xp.where(is_late, ends[1] - ends[0] + late_spike, starts[1] - starts[0] + early_spike)
                sampled.append(sampled[0] + move - between(early_spike, late_spike, share))
            yield sampled

    def default_thresholds(self, start: int, stop: int, scenario: int, purpose: Purpose, replica: int) -> DeviceArray:
        """Return the Exp(1) draws [counterparty or shock, path] that the hazards must pass in one default scenario."""
        first_tile, tiles = _tiles(start, stop)
        counter = stream(purpose, replica)
        draws = self.kernels.exponentials(self.compiled.seed, counter, scenario, self._default_ids, first_tile, tiles)
        return draws[:, start % TILE : start % TILE + stop - start]

    def hazard_from(self, first: int, hazard: DeviceArray, intensity: DeviceArray) -> DeviceArray:
        """Return the cumulative hazard [date, name, path], from its value at date `first` and the intensities.

        Each step adds h0 + h1 (g + g'), from `Cir.step_coefficients`, just as the kernels do.
        """
        result = self.xp.empty_like(intensity)
        result[0] = hazard
        for k in range(1, len(result)):
            cir = self._steps.cir[first + k - 1]
            result[k] = result[k - 1] + (cir[:, 4:5] + cir[:, 5:6] * (intensity[k - 1] + intensity[k]))
        return result

    def state(self, start: int, stop: int, purpose: Purpose, last: int) -> DeviceArray:
        """Return the state, stepped up to date `last`, of the tiles that hold these paths."""
        first_tile, tiles = _tiles(start, stop)
        state = self.initial_state(tiles)
        self.advance(state, stream(purpose), first_tile, 0, last)
        return state

    def initial_state(self, tiles: int) -> DeviceArray:
        """Return a state for this many tiles, in which only today's rows are set."""
        state = self.kernels.empty((tiles, self._last + 1, self.compiled.layout.rows, TILE))
        state[:, 0] = 0
        state[:, 0, : len(self._steps.initial)] = self._steps.initial[:, None]
        return state

    def tiled(self, history: np.ndarray) -> DeviceArray:
        """Return the state [tile, date, row, TILE] from [date, row, path], for a whole number of tiles."""
        tiles = history.reshape(*history.shape[:2], -1, TILE).transpose(2, 0, 1, 3)
        return self.xp.asarray(np.ascontiguousarray(tiles))

    def allocate(self, paths: int, first: int = 0, last: int | None = None) -> Paths:
        """Return unfilled `Paths` for dates first..last, with the number of paths rounded up to whole tiles."""
        compiled = self.compiled
        dates = (self._last if last is None else last) + 1 - first
        currencies = len(compiled.layout.currencies)
        names = len(compiled.layout.intensities)
        margined = len(compiled.collateral.sets)
        with_initial_margin = len(compiled.margin.sets) if compiled.margin else 0
        rows = {
            "short_rate": (currencies,),
            "second_factor": (len(compiled.layout.two_factor_currencies),),
            "fx": (currencies - 1,),
            "equity": (len(compiled.layout.equities),),
            "discount": (),
            "intensity": (names,),
            "hazard": (names,),
            "value": (len(compiled.parties.netting_sets),),
            "collateral": (margined,),
            "exposure": (margined,),
            "received": (with_initial_margin,),
            "posted": (with_initial_margin,),
            "gap": (with_initial_margin,),
            "sampled_share": (int(compiled.is_accurate),),
        }
        rows |= {f"sampled_{name}": rows[name] if compiled.is_accurate else (0,) for name in SAMPLED}
        width = _tiles(0, paths)[1] * TILE
        return Paths(first, **{name: self.kernels.empty((dates, *row, width)) for name, row in rows.items()})

    def read(self, state: DeviceArray, first_tile: int, out: Paths, first_path: int, held: DeviceArray = None) -> None:
        """Value the book on a state and write the dates that `out` holds, from its path `first_path` on.

        `exposure` is left as the close-out value, for `margined` to finish. `held` is as for that method.
        """
        layout = self.compiled.layout
        first = out.first_date
        self._value("value", out.value, state, first, first_path)
        if "closeout" in self._values:
            self._value("closeout", out.exposure, state, first, first_path)
        for array, first_row, is_log in (
            (out.short_rate, layout.rates.start, False),
            (out.second_factor, layout.second_factors.start, False),
            (out.discount[:, None], layout.log_discount, True),
            (out.fx, layout.log_fx.start, True),
            (out.equity, layout.log_equity.start, True),
            (out.intensity, layout.intensity.start, False),
            (out.hazard, layout.hazard.start, False),
        ):
            self.kernels.export(array, state, first, first_row, first_path, self._shift, is_log)
        written = slice(first_path, first_path + len(state) * TILE)
        for second, currency in enumerate(layout.two_factor_currencies):
            out.short_rate[:, layout.currencies.index(currency), written] += out.second_factor[:, second, written]
        if self.compiled.margin:
            assert self._margin is not None
            self._margin.fill(state, first_tile, out, first_path)
        if self.compiled.is_accurate:
            batch = out.take(written.start, written.stop).at(first)
            self._open_balances(batch, None if held is None else held[:, written])
            self.sample(state, out, first_path)

    def sample(self, state: DeviceArray, out: Paths, first_path: int) -> None:
        """Fill the later dates' sampled arrays and collateral from the values, and the close-outs in `exposure`."""
        first = out.first_date
        due = {}
        for table in DUE_TABLES:
            kind = table_kind(table)
            values = out.value if kind.quantity == "value" else out.exposure
            dates = slice(0, -1) if kind.at_start else slice(1, None)
            due[table] = self._buffer(table, *values.shape[:2], len(state) * TILE)
            if due[table][dates].size:
                self._value(table, due[table][dates], state, first + dates.start, 0)
        arrays = SamplingArrays(
            value=out.value,
            closeout=out.exposure,
            **due,
            collateral=out.collateral,
            sampled_share=out.sampled_share,
            sampled_value=out.sampled_value,
            sampled_collateral=out.sampled_collateral,
            sampled_exposure=out.sampled_exposure,
        )
        rows = self.compiled.layout.log_discount, self.compiled.layout.clock
        self.kernels.sample(arrays, state, self._sampling, rows, first, first_path)
        if self.compiled.margin:
            sample_initial_margin(self.compiled, self._sampling, out.take(first_path, first_path + len(state) * TILE))

    def values(self, name: str, state: DeviceArray, date: int) -> DeviceArray:
        """Return the values [column, path] of the table `name` at one date."""
        out = self.kernels.empty((1, sum(shard.columns for shard in self._values[name]), len(state) * TILE))
        self._value(name, out, state, date, 0)
        return out[0]

    def margined(self, paths: Paths, held: DeviceArray | None = None) -> Paths:
        """Make the margin calls, from the balance `held` at the first date, and take the balances off the exposure."""
        if len(self.compiled.collateral.sets):
            if not self.compiled.is_accurate:  # there `read` makes the calls, as they go with the sampled times
                self.compiled.collateral.fill(paths.collateral, paths.value, paths.first_date, held)
            paths.exposure[...] -= paths.collateral
        return paths

    @cached_property
    def _sampling(self) -> SamplingTables:
        return SamplingTables(*map(self.xp.asarray, sampling_tables(self.compiled, self.compiled.values)))

    def _open_balances(self, first: Paths, held: DeviceArray | None) -> None:
        """At one date, call the margin or take what is `held`, and let the book there stand for its sampled one."""
        if first.collateral.size:
            self.compiled.collateral.fill(first.collateral, first.value, first.first_date, held)
        first.sampled_share[...] = 1
        first.sampled_value[...] = first.value
        first.sampled_collateral[...] = first.collateral
        first.sampled_exposure[...] = first.exposure - first.collateral

    def _balances(self, state: DeviceArray, first_tile: int, date: int) -> DeviceArray:
        """Return the collateral [margined set, path] that is held at this date."""
        held = self.kernels.empty((len(self.compiled.collateral.sets), len(state) * TILE))
        if not held.size:
            return held
        for done in range(0, len(state), self._batch):
            batch = state[done : done + self._batch]
            past = self.allocate(len(batch) * TILE, 0, date)
            if self.compiled.is_accurate:
                self.read(batch, first_tile + done, past, 0)
            else:
                self._value("value", past.value, batch, 0, 0)
                self.compiled.collateral.fill(past.collateral, past.value, 0)
            held[:, done * TILE : (done + len(batch)) * TILE] = past.collateral[date]
        return held

    def _buffer(self, name: str, *shape: int) -> DeviceArray:
        """Return scratch memory that every batch reuses, as a page fault costs more than the arithmetic on a page."""
        size = math.prod(shape)
        if name not in self._scratch or len(self._scratch[name]) < size:
            self._scratch[name] = self.kernels.empty((size,))
        return self._scratch[name][:size].reshape(shape)

    def _value(self, name: str, out: DeviceArray, state: DeviceArray, first: int, first_path: int) -> None:
        """Write the values of the table `name` to `out`, shard by shard, and add those of any fitted options."""
        done = 0
        for tables, widest, columns in self._values[name]:
            self.kernels.value(out[:, done : done + columns], state, tables, widest, first, first_path)
            done += columns
        if self.compiled.fitted and table_kind(name).quantity != "margin":
            assert self._fitted is not None
            self._fitted.add(name, out, state, first, first_path)

    def advance(self, state: DeviceArray, counter: int, first_tile: int, first: int, last: int) -> None:
        """Step these tiles from date `first` to `last`, on the stream `counter`."""
        mirrored = self.compiled.antithetic and counter == stream(Purpose.TRAINING)
        draws = Draws(self.compiled.seed, counter, mirrored, first_tile)
        self.kernels.advance(state, self._steps, draws, first, last)
        for local_steps in self.compiled.local_steps:
            local_steps.apply(self.kernels, state, draws, first, last)
        if self.compiled.renewal and 0 < first < last:
            self.compiled.renewal.apply(state, first)


def _tiles(start: int, stop: int) -> tuple[int, int]:
    """Return the first tile that holds any of paths start..stop-1, and the number of tiles that do."""
    return start // TILE, -(-stop // TILE) - start // TILE
