"""The full fault drill: `python -m tests.benchmarks.fault_drill [SEED]`. It enters a network namespace of its own."""

import os
import sys
import time
from pathlib import Path

from tests.support.drill import Drill
from tests.support.drill_faults import EVERY_FAULT, KINDS, STAGES, Fault
from tests.support.testbed import NEEDS, Site, is_isolated
from tests.support.testbed_runs import LEARNED_TOLERANCE, learned_gap, write_testbed_job
from tests.support.testbed_s3 import S3
from xva_cluster import open_run, run_job


def main(seed):
    started = time.monotonic()
    with Site(bridged=True) as site:
        s3 = S3(site)
        head = site.start_head(cpus=0)
        nodes = [site.add_node(), site.add_node()]
        job = write_testbed_job(site.scratch / "job")
        reference = run_job(job, site.scratch / "reference", workers=0)
        drill = Drill(site, head, [node.joined() for node in nodes], s3, job, reference, seed)
        site.xva("run", job, "--out", site.scratch / "undisturbed", "--address", site.head)
        noise = learned_gap(open_run(site.scratch / "undisturbed"), reference)
        drill.run(EVERY_FAULT, lambda text: print(f"{time.monotonic() - started:4.0f} s {text}", file=sys.stderr))
    print("| Fault |", " | ".join(STAGES), "| All |")
    print("|---" * (len(STAGES) + 2) + "|")
    for kind in KINDS:
        counts = [drill.hits[Fault(kind, stage)] for stage in STAGES]
        print(f"| {kind} |", " | ".join(str(count or "") for count in counts), f"| {sum(counts)} |")
    print(f"\nSeed {seed}: {drill.hits.total()} faults in {len(drill.gaps)} runs, {time.monotonic() - started:.0f} s.")
    print("Every run finished, with identical paths and Monte Carlo figures.")
    print(f"Learned CVA differs by {min(drill.gaps):.1%} to {max(drill.gaps):.1%}; {LEARNED_TOLERANCE:.0%} is allowed.")
    print(f"An undisturbed run on the two nodes differs by {noise:.1%}.")
    for event, count in drill.events.items():
        print(f"{count:4} {event}")


if __name__ == "__main__":
    if is_isolated():
        main(int(sys.argv[1]) if sys.argv[1:] else 1)
    elif "DRILL_IS_OFFLINE" in os.environ:
        sys.exit(f"the drill {NEEDS}")
    else:
        offline = Path(__file__).parents[1] / "offline.sh"
        os.execve(offline, [offline, sys.executable, *sys.orig_argv[1:]], os.environ | {"DRILL_IS_OFFLINE": "1"})
