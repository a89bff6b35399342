"""The fuzzers, by reader, and the one way to run them."""

from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from tests.fuzz import jobs, markup, tables

READERS = {
    "csv": tables.csv_trades,
    "xlsx": tables.xlsx_trades,
    "parquet": tables.parquet_trades,
    "fixings": tables.fixings,
    "tables": tables.job_tables,
    "job": jobs.job_files,
    "set": jobs.overrides,
    "portfolio": markup.portfolios,
    "netting": markup.netting_files,
}


def fuzz(reader, examples, number, check):
    """Call `check` with each case of seed `number`. None is shrunk, as none is over three edits from a sample."""

    @seed(number)
    @settings(
        max_examples=examples,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    # Left to make each choice, Hypothesis gives runs of nearly equal inputs, and one takes some 30 ms to check.
    @given(st.randoms(use_true_random=True).map(READERS[reader]))
    def run(case):
        check(case)

    run()
