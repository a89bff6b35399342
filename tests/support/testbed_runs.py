"""The job that the testbeds run, and how two runs of it are compared."""

import numpy as np

from tests.support.jobs import write_job

# Of the portfolio's learned CVA: the root mean square gap over fresh paths at the worst date, as a share of its peak.
LEARNED_TOLERANCE = 0.10


def write_testbed_job(folder, **changes):
    settings = {
        "simulation": {"paths": 4096, "block_paths": 512, "step": "3M", "seed": 7},
        "training": {"mode": "hogwild"},
        "validation": {"paths": 2048, "twin": {"times": [1], "paths": 2048, "inner": 8}},
    }
    return write_job(folder, **settings | changes)


def assert_same_monte_carlo(run, reference):
    """Every simulated array, figure and table that involves no learning, bit for bit."""
    paths = run.paths()
    expected = reference.paths()
    simulated = [name for name in expected.data_vars if "path" in expected[name].dims]
    assert "value" in simulated
    for name in simulated:
        np.testing.assert_array_equal(paths[name], expected[name], name)
    for level in ("portfolio", "counterparties", "netting_sets"):
        assert run.summary[level] == reference.summary[level], level
    for table in ("npv", "exposure"):
        assert run.table(table).equals(reference.table(table)), table


def learned_gap(run, reference):
    found, expected = (own.paths()["learned"].sel(series="cva").to_numpy() for own in (run, reference))
    return float(np.sqrt(np.mean((found - expected) ** 2, axis=1).max() / np.mean(expected**2, axis=1).max()))
