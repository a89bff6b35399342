"""What each fit is given."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from xva_cluster._cluster.claims import Claim
from xva_cluster._jobs.driver import Driver
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.runs.folder import RunFolder
from xva_cluster._jobs.spec.problems import JobProblems
from xva_cluster._jobs.spec.schema import Job
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.trades.clock import Clock


@dataclass(frozen=True)
class Context:
    driver: Driver  # its pool starts when it is first used
    job: Job
    market: Market  # with all that has been fitted so far
    clock: Clock
    job_folder: Path  # paths count from here
    options: TableOptions  # for reading quotes
    problems: JobProblems  # add at ["calibration", block, name, ...], then `raise_any`
    output: RunFolder
    claim: Callable[[], Claim]  # takes the output folder, once

    @property
    def folder(self) -> RunFolder:
        """The output folder, to write in. It is created here, so refuse bad input before asking for it."""
        self.claim()
        return self.output
