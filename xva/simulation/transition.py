"""The step from one date to the next, as tables for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import DeviceArray, Floats, namespace
from ..errors import ModelError
from ..kernels.tables import StepTables
from ..models.credit import Cir
from ..models.gaussian import Transition
from ..models.market import Market
from .bridge import bridge_name
from .counters import factor_ids
from .layout import Layout

# One row of the step's matrix: its drift [step], and its coefficients [step or 1] by the name of each input.
_Row = tuple[Floats, dict[str | int, Floats]]


def step_tables(market: Market, times: Floats, layout: Layout) -> StepTables:
    """Return the tables by which the kernels take the state over each step of the grid.

    Each new Gaussian row, bridge normal and branch row is a drift plus a sparse linear function of the last date's
    Gaussian rows and of the step's independent normals. So is the normal that drives each CIR intensity.
    """
    check_steps(market, layout.intensities, times)
    steps = np.diff(times)
    processes = {name: credit.intensity for name, credit in market.credit.items() if isinstance(credit.intensity, Cir)}
    linked = market.correlated_factors
    # Every correlated name takes its place in the factorisation, traded or not, in the order of the market.
    correlated = [name for name in processes if f"credit.{name}" in linked]
    model = market.model
    inputs = [*range(layout.gaussians), *model.rows, *(f"credit.{name}" for name in correlated)]
    step = model.transition(times[:-1], times[1:], correlated)
    step_matrix = np.concatenate([np.pad(step.carry, ((0, 0), (0, len(correlated)), (0, 0))), step.noise], axis=2)
    zeros = np.zeros(len(steps))

    rows: dict[int, _Row] = {k: (step.drift[:, k], _named(inputs, step_matrix[:, k])) for k in range(layout.gaussians)}
    bridged = [*market.rate_factors, *(f"equity.{name}" for name in layout.bridged_equities)]
    bridges = [bridge_name(factor) for factor in bridged]
    for k, mixing in enumerate(model.bridge_mixing(bridged)):
        for node in range(layout.bridge_normals):
            rows[layout.bridge(k) + node] = zeros, _named([f"{name}.{node}" for name in bridges], mixing)
    if layout.has_clock:
        rows[layout.clock] = zeros, {"clock": np.ones(1)}
    for period in layout.margin_periods:
        # A branch leaves the path at the step's end. All margin periods share their normals.
        branch = model.transition(times[1:], times[1:] + period)
        branch_drifts = np.einsum("sij,sj->si", branch.carry, step.drift) + branch.drift
        carried = branch.carry @ step_matrix[:, : layout.gaussians]
        first = layout.branch(period)
        for k in range(layout.gaussians):
            noise = _named([f"branch.{name}" for name in model.rows], branch.noise[:, k])
            rows[first + k] = branch_drifts[:, k], _named(inputs, carried[:, k]) | noise
        for k, mixing in enumerate(model.bridge_mixing(market.rate_factors), first + layout.gaussians):
            rows[k] = zeros, _named([f"branch.{name}" for name in bridges], mixing)
    out_rows = sorted(rows)

    position = {name: k for k, name in enumerate(correlated, layout.gaussians)}
    entries = [rows[row][1] for row in out_rows] + [
        _named(inputs, step_matrix[:, position[name]]) if name in position else {f"credit.{name}": np.ones(1)}
        for name in layout.intensities
    ]
    drawn = list(dict.fromkeys(name for row in entries for name in row if isinstance(name, str)))
    column = {name: k for k, name in enumerate([*range(layout.gaussians), *drawn])}
    simulated = [processes[name] for name in layout.intensities]
    cir = np.array([process.step_coefficients(steps) for process in simulated]).reshape(-1, len(steps), 6)
    intensities = [process.intensity for process in simulated]
    return StepTables.of(
        initial=np.concatenate([model.initial_state(), intensities, np.zeros(len(simulated))]),
        noise_ids=factor_ids(drawn),
        out_rows=out_rows,
        drift=np.stack([rows[row][0] for row in out_rows], axis=1),
        starts=np.cumsum([0, *map(len, entries)]),
        columns=[column[name] for row in entries for name in row],
        coefficients=np.stack([value + zeros for row in entries for value in row.values()], axis=1),
        cir=cir.swapaxes(0, 1),
    )


@dataclass(frozen=True)
class BranchRenewal:
    """New margin-period branches for the date from which a path is continued.

    Under the accurate rule a step reads the branches at its start, which belong to that date's future. So a path that
    is continued from a date needs new ones there. They take the noise of the next date's branches, which does no harm,
    as a sampled time reads only one end's. That noise is rescaled to the earlier branch's law.
    """

    layout: Layout
    branches: Sequence[Transition]  # by margin period, from each date
    rescalings: Sequence[Floats]  # by margin period, [step, row, row]: from the noise at its end to that at its start

    @classmethod
    def of(cls, market: Market, times: Floats, layout: Layout) -> Self:
        branches = [market.model.transition(times, times + period) for period in layout.margin_periods]
        # This is L(start) L(end)^-1, in a form that is exactly the identity where the two laws are the same.
        identity = np.eye(layout.gaussians)
        rescalings = [identity - np.diff(noise, axis=0) @ np.linalg.pinv(noise[1:]) for _, _, noise in branches]
        return cls(layout, branches, rescalings)

    def apply(self, state: DeviceArray, date: int) -> None:
        """Renew the branches at `date` in the kernels' state, once it has been stepped beyond that date."""
        xp = namespace(state)
        gaussians = self.layout.gaussians

        def mean(branch: Transition, start: int) -> DeviceArray:
            carried = xp.asarray(branch.carry[start], dtype=np.float32) @ state[:, start, :gaussians]
            return carried + xp.asarray(branch.drift[start, :, None], dtype=np.float32)

        branch_rows = slice(self.layout.branch(self.layout.margin_periods[0]), None)
        state[:, date, branch_rows] = state[:, date + 1, branch_rows]
        for period, branch, rescaling in zip(self.layout.margin_periods, self.branches, self.rescalings, strict=True):
            rows = slice(self.layout.branch(period), self.layout.branch(period) + gaussians)
            noise = state[:, date + 1, rows] - mean(branch, date + 1)
            state[:, date, rows] = mean(branch, date) + xp.asarray(rescaling[date], dtype=np.float32) @ noise


def _named(inputs: Sequence[str | int], coefficients: Floats) -> dict[str | int, Floats]:
    """Return the coefficients that are not all 0, by input.

    An integer input is a row of the last date's state, and a string is the name of a normal.
    """
    used = np.flatnonzero(np.atleast_2d(coefficients).any(axis=0))
    return {inputs[k]: coefficients[..., k] for k in used.tolist()}


def check_steps(market: Market, names: Sequence[str], times: Floats) -> None:
    """Raise a `ModelError` if a step is too long for a name's CIR process, or if its shift is negative on the grid."""
    longest = np.diff(times).max()
    for name in names:
        process = market.credit[name].intensity
        if isinstance(process, Cir) and longest > process.longest_step * 1.01:
            raise ModelError(
                f"steps of {longest:.3g} years are too long for a CIR volatility of {process.volatility:g}; "
                f"use steps of at most {process.longest_step:.3g} years",
                ("credit", name, "volatility"),
            )
        if isinstance(process, Cir) and (negative := process.first_negative_shift(times)):
            time, unshifted, wanted = negative
            key = "intensity" if process.intensity > wanted else "long_run"
            raise ModelError(
                f"by {time:.3g} years the CIR process alone has a hazard rate of {unshifted:.6g}, above its curve's "
                f"{wanted:.6g}, so the shift between them is negative and {name} could come back from default; lower "
                f"`{key}`. An `intensity` and a `long_run` at or below the curve's lowest rate always fit",
                ("credit", name, key),
            )
