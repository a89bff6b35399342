"""Runs a job on two nodes again and again, and strikes it from outside until every planned fault has hit."""

import random
import re
import signal
from collections import Counter

from tests.support import drill_faults as faults
from tests.support.testbed import actors
from tests.support.testbed_process import wait_until
from tests.support.testbed_runs import LEARNED_TOLERANCE, assert_same_monte_carlo, learned_gap
from tests.support.testbed_s3 import BUCKET
from xva_cluster import open_run
from xva_cluster._jobs.runs.folder import RunFolder

_MOST_RUNS = 12
# A stage with blocks or dates is struck once it has finished some.
_CUE = r"^\[(compile|start|aggregate|report)\] started\n|^\[(simulate|learn|validate)\] [1-9]\d*/\d+\n"


class Drill:
    """The seed fixes the order of the faults and the choice of targets; their timing is the machine's."""

    def __init__(self, site, head, nodes, s3, job, reference, seed):
        self.site = site
        self.head = head
        self.nodes = nodes
        self.s3 = s3
        self._job = job
        self._reference = reference
        self.random = random.Random(seed)
        self.hits = Counter()
        self.gaps = []
        self.events = Counter()
        self.folder = self.driver = self._refusal = None
        self.orphans = []
        self._pending = []
        self._replaced = []

    def run(self, compiled, say=lambda text: None):
        """Asserts that every run finishes with the reference's results."""
        self._pending = self.random.sample(compiled, len(compiled))
        self._say = say
        while self._pending:
            number = len(self.gaps)
            assert number < _MOST_RUNS, f"these faults found no target: {self._pending}"
            on_store = [fault.kind in faults.STORE_FAULTS for fault in self._pending]
            is_remote = all(on_store) or (any(on_store) and number % 2 == 0)
            out = f"{BUCKET}/drill/{number}" if is_remote else self.site.scratch / f"drill-{number}"
            self.events["runs on S3" if is_remote else "runs on a shared folder"] += 1
            say(f"run {number}: {out}")
            self._finish(out)
            assert_same_monte_carlo(run := open_run(out), self._reference)
            self.gaps.append(learned_gap(run, self._reference))
            assert self.gaps[-1] < LEARNED_TOLERANCE

    def replace(self, node):
        self._replaced.append(node)
        self.nodes[self.nodes.index(node)] = self.site.add_node()

    def _finish(self, out):
        self.folder = RunFolder(out)
        for _ in range(_MOST_RUNS):
            if self._drive(out) == -signal.SIGKILL:
                self.events["commands repeated after the driver was killed"] += 1
            elif self._is_sound():
                break
            else:
                self.events["commands repeated for damage done after the last read"] += 1
        else:
            raise AssertionError(f"repeating the command does not repair {out}")
        while self._replaced:
            self._replaced.pop().kill()

    def _drive(self, out):
        self.orphans = [own for ray in (self.head, *(node.ray for node in self.nodes)) for own in actors(ray, "")]
        command = ["xva", "run", self._job, "--out", out, "--address", self.site.head, "--device", "cpu"]
        self.driver, struck, kills = self.site.spawn(*command), Counter(), self._driver_kills()
        while cue := self.driver.next_match(_CUE):
            stage = cue[1] or cue[2]
            # More would be a run that gets nowhere, which the driver rightly gives up.
            if struck[stage] < (2 if stage == "learn" else 1) and any(own.stage == stage for own in self._pending):
                struck[stage] += self._strike(stage)
        status = self.driver.finish()
        output = self.driver.output
        self._count_refusal()
        assert status == (-signal.SIGKILL if self._driver_kills() > kills else 0), output
        assert "Traceback" not in output, output
        self.events["blocks requeued"] += len(re.findall("^Requeueing", output, re.MULTILINE))
        self.events["stages run again"] += len(re.findall("^Recovering", output, re.MULTILINE))
        return status

    def _strike(self, stage):
        wait_until(lambda: self._has_moved_on(stage) or faults.is_set_up(self, stage), f"the processes of {stage}")
        if self._has_moved_on(stage):
            return False
        self.driver.hold()
        if is_in_stage := not self._has_moved_on(stage):
            self._count_refusal()
            kills = self._driver_kills()
            for table in (faults.DATA_FAULTS, faults.PROCESS_FAULTS):
                if fault := self._first_to_hit(table, stage):
                    self._count(fault)
            if self._driver_kills() == kills:
                self._refusal = self._first_to_hit(faults.STORE_FAULTS, stage)
        self.driver.release()
        return is_in_stage

    def _has_moved_on(self, stage):
        is_open = self.driver.read()
        name, state = faults.last_line(self.driver)
        has_failed = self.driver.output.splitlines()[-1].startswith("Recovering")
        return not is_open or has_failed or name != stage or state.startswith("done")

    def _first_to_hit(self, table, stage):
        wanted = (fault for fault in self._pending if fault.stage == stage and fault.kind in table)
        return next((fault for fault in wanted if table[fault.kind][0](self, stage)), None)

    def _count_refusal(self):
        if self._refusal:
            if self.s3.refused:
                self._count(self._refusal)
            self.s3.refuse(0, 0)
            self._refusal = None

    def _count(self, fault):
        self._pending.remove(fault)
        self.hits[fault] += 1
        self._say(f"  {fault.stage}: {fault.kind}")

    def _driver_kills(self):
        return sum(count for fault, count in self.hits.items() if fault.kind == "kill the driver")

    def _is_sound(self):
        store = self.folder.store
        expected = RunFolder(self._reference.path)
        blocks = all(store.verify("path", start) for start in expected.store.committed("path"))
        return blocks and self.folder.models.finished() == expected.models.finished()
