"""Runs the fuzzers of tests/fuzz for longer: python -m tests.benchmarks.fuzz --seconds 600 --seed 1

Prints the counts by reader. The first input of each kind of fault is kept, with its traceback, under --out, and the
exit status is then 1. If the process dies, the input that killed it is in the folder `last` there.
"""

import argparse
import os
import random
import re
import resource
import shlex
import shutil
import sys
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

from tests.fuzz.readers import READERS, fuzz
from tests.fuzz.verdict import judge

BATCH = 50
MOST_BYTES = 6 << 30  # so that a huge allocation fails, and does not take the machine with it


def cpu_seconds():
    return sum(os.times()[:4])


def record(counts, kinds, out, case):
    shutil.rmtree(out / "last", ignore_errors=True)
    (out / "last").mkdir(parents=True)
    try:
        counts[judge(case, out / "last")] += 1
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        counts["fault"] += 1
        frame = [own for own in traceback.extract_tb(error.__traceback__) if "site-packages" not in own.filename][-1]
        kind = type(error), frame.filename, frame.lineno, re.sub(r"\W|\d", "", str(error))[-20:]
        if kind not in kinds:
            kinds.add(kind)
            folder = (out / "last").rename(out / f"fault-{len(list(out.glob('fault-*'))) + 1}")
            command = shlex.join(["xva", "check", "job.yaml", *(f"--set={own}" for own in case.overrides)])
            (folder / "fault.txt").write_text(f"{command}\n\n{traceback.format_exc()}", errors="backslashreplace")
            print(f"{folder}: {Path(frame.filename).name}:{frame.lineno} {error!r:.250}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="of CPU, shared among the readers")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--readers", nargs="+", choices=READERS, default=list(READERS))
    parser.add_argument("--out", type=Path, default=Path("runs/fuzz"))
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    counts = {name: Counter() for name in arguments.readers}
    spent = dict.fromkeys(arguments.readers, 0.0)
    kinds = set()
    seeds = {name: random.Random(f"{name} {arguments.seed}") for name in counts}
    while sum(spent.values()) < arguments.seconds:
        name = min(spent, key=spent.get)
        started = cpu_seconds()
        fuzz(name, BATCH, seeds[name].getrandbits(64), partial(record, counts[name], kinds, arguments.out))
        spent[name] += cpu_seconds() - started
    print("| Reader | Inputs | Results | Refusals | Faults | CPU seconds |\n|---|---|---|---|---|---|")
    for name, own in counts.items():
        print(f"| {name} | {own.total()} | {own['result']} | {own['refusal']} | {own['fault']} | {spent[name]:.0f} |")
    sys.exit(bool(kinds))


if __name__ == "__main__":
    main()
