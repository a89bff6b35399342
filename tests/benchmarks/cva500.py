"""cva500 in full, with twin and nested errors. Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.cva500"""

from tests.benchmarks.common import run
from tests.support.shared import PUBLISHED

JOB = PUBLISHED / "cva500" / "job.yaml"


def main():
    summary = run(JOB, 2, validation__twin__times=[0.1, 1, 3.5], validation__nested__times=[3.5])
    cva = summary["portfolio"]["cva"]
    print(f"CVA {cva['value']:.1f} +- {cva['stderr']:.1f} in {summary['wall']:.0f} s")
    for method in ("validation", "nested"):
        for row in summary[method]["cva"]:
            error = row["rmse"] / cva["value"]
            upper = row["rmse_upper"] / cva["value"]
            print(f"{method} at {row['time']} years: {error:.1%} of CVA_0, at most {upper:.1%}")
    print(summary["timings"])
    excluded = run(JOB, 2, pathwise=False, valuation__flows_on_date="exclude")["portfolio"]["cva"]
    print(f"Flows on the date excluded: {excluded['value']:.1f} +- {excluded['stderr']:.1f}")


if __name__ == "__main__":
    main()
