"""The step from one date to the next, as tables for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import DeviceArray, Floats, namespace
from ..errors import ModelError
from ..kernels.tables import StepTables
from ..models.cholesky import semidefinite_cholesky
from ..models.credit import LARGEST_CIR_STEP, Cir
from ..models.gaussian_step import drift, linear_step, row_names
from ..models.market import Market
from .bridge import bridge_name
from .counters import factor_ids
from .layout import Layout

# One row of the step's matrix: its drift [step], and its coefficients [step or 1] by the name of each input.
_Row = tuple[Floats, dict[str | int, Floats]]


def step_tables(market: Market, times: Floats, layout: Layout) -> StepTables:
    check_steps(market, layout.intensities, times)
    steps = np.diff(times)
    processes = {name: credit.intensity for name, credit in market.credit.items() if isinstance(credit.intensity, Cir)}
    linked = market.correlated_factors
    # Every correlated name takes its place in the factorisation, traded or not, in the order of the market.
    speeds = {name: process.mean_reversion for name, process in processes.items() if f"credit.{name}" in linked}
    noises = row_names(market)
    inputs = [*range(layout.gaussians), *noises, *(f"credit.{name}" for name in speeds)]
    lengths, kind = np.unique(steps.round(12), return_inverse=True)
    main = np.stack([np.hstack(linear_step(market, length, speeds)) for length in lengths])[kind]
    drifts = drift(market, times[:-1], steps)
    none = np.zeros(len(steps))

    rows: dict[int, _Row] = {k: (drifts[:, k], _named(inputs, main[:, k])) for k in range(layout.gaussians)}
    bridged = [*market.rate_factors, *(f"equity.{name}" for name in layout.bridged_equities)]
    bridges = [bridge_name(factor) for factor in bridged]
    for k, mixing in enumerate(semidefinite_cholesky(market.correlation_matrix(bridged))):
        for node in range(layout.bridge_normals):
            rows[layout.bridge(k) + node] = none, _named([f"{name}.{node}" for name in bridges], mixing)
    if layout.has_clock:
        rows[layout.clock] = none, {"clock": np.ones(1)}
    for period in layout.margin_periods:
        # A branch leaves the path at the step's end. All margin periods share their normals.
        carry, noise = linear_step(market, period, {})
        branch_drifts = drifts @ carry.T + drift(market, times[1:], np.full(len(steps), period))
        carried = carry @ main[:, : layout.gaussians]
        first = layout.branch(period)
        for k in range(layout.gaussians):
            own = _named([f"branch.{name}" for name in noises], noise[k])
            rows[first + k] = branch_drifts[:, k], _named(inputs, carried[:, k]) | own
        for k, mixing in enumerate(market.rate_mixing, first + layout.gaussians):
            rows[k] = none, _named([f"branch.{name}" for name in bridges], mixing)
    out_rows = sorted(rows)

    position = {name: k for k, name in enumerate(speeds, layout.gaussians)}
    entries = [rows[row][1] for row in out_rows] + [
        _named(inputs, main[:, position[name]]) if name in position else {f"credit.{name}": np.ones(1)}
        for name in layout.intensities
    ]
    drawn = list(dict.fromkeys(name for row in entries for name in row if isinstance(name, str)))
    column = {name: k for k, name in enumerate([*range(layout.gaussians), *drawn])}
    simulated = [processes[name] for name in layout.intensities]
    cir = np.array([process.step_coefficients(steps) for process in simulated]).reshape(-1, len(steps), 6)
    return StepTables.of(
        initial=np.concatenate([initial_state(market), [p.intensity for p in simulated], np.zeros(len(simulated))]),
        noise_ids=factor_ids(drawn),
        out_rows=out_rows,
        drift=np.stack([rows[row][0] for row in out_rows], axis=1),
        starts=np.cumsum([0, *map(len, entries)]),
        columns=[column[name] for row in entries for name in row],
        coefficients=np.stack([value + none for row in entries for value in row.values()], axis=1),
        cir=cir.swapaxes(0, 1),
    )


@dataclass(frozen=True)
class BranchRenewal:
    """Under the accurate rule a step reads the branches at its start, which belong to that date's future.

    So a path that is continued from a date needs new ones there. They take the noise of the next date's branches,
    which does no harm, as a sampled time reads only one end's.
    """

    layout: Layout
    carries: Floats  # [margin period, Gaussian row, Gaussian row]
    drifts: Floats  # [margin period, date, Gaussian row]

    @classmethod
    def of(cls, market: Market, times: Floats, layout: Layout) -> Self:
        carries = [linear_step(market, period, {})[0] for period in layout.margin_periods]
        drifts = [drift(market, times, np.full(len(times), period)) for period in layout.margin_periods]
        return cls(layout, np.array(carries), np.array(drifts))

    def apply(self, state: DeviceArray, date: int) -> None:
        """To the kernels' state, once it has been stepped beyond `date`."""
        xp = namespace(state)
        gaussians = self.layout.gaussians
        fall = state[:, date, :gaussians] - state[:, date + 1, :gaussians]
        branches = slice(self.layout.branch(self.layout.margin_periods[0]), None)
        state[:, date, branches] = state[:, date + 1, branches]
        for period, carry, drifts in zip(self.layout.margin_periods, self.carries, self.drifts, strict=True):
            first = self.layout.branch(period)
            shift = xp.asarray((drifts[date] - drifts[date + 1])[:, None], dtype=np.float32)
            state[:, date, first : first + gaussians] += xp.asarray(carry, dtype=np.float32) @ fall + shift


def initial_state(market: Market) -> Floats:
    """The Gaussian rows today."""
    prices = [market.spot(c) for c in market.currencies] + [market.equities[name].spot for name in market.equity_names]
    return np.concatenate([np.zeros(len(market.rate_factors)), np.log(prices)])


def _named(inputs: Sequence[str | int], coefficients: Floats) -> dict[str | int, Floats]:
    """The inputs that matter. An integer names a row of the last state, and a string a normal."""
    used = np.flatnonzero(np.atleast_2d(coefficients).any(axis=0))
    return {inputs[k]: coefficients[..., k] for k in used.tolist()}


def check_steps(market: Market, names: Sequence[str], times: Floats) -> None:
    """That the steps are short enough for these names, and that their hazards only rise over them."""
    longest = np.diff(times).max()
    for name in names:
        process = market.credit[name].intensity
        if isinstance(process, Cir) and process.volatility * longest > LARGEST_CIR_STEP * 1.01:
            raise ModelError(
                f"steps of {longest:.3g} years are too long for a CIR volatility of {process.volatility:g}; "
                f"use steps of at most {LARGEST_CIR_STEP / process.volatility:.3g} years",
                ("credit", name, "volatility"),
            )
        if isinstance(process, Cir) and (negative := process.first_negative_shift(times)):
            time, own, wanted = negative
            key = "intensity" if process.intensity > wanted else "long_run"
            raise ModelError(
                f"by {time:.3g} years the CIR process alone has a hazard rate of {own:.6g}, above its curve's "
                f"{wanted:.6g}, so the shift between them is negative and {name} could come back from default; lower "
                f"`{key}`. An `intensity` and a `long_run` at or below the curve's lowest rate always fit",
                ("credit", name, key),
            )
