import pytest

from xva_cluster._jobs.report.wording import compact


@pytest.mark.parametrize(
    ("amount", "written"),
    [
        (-0.0, "0"),
        (0.025, "0.025"),
        (950, "950"),
        (-1500, "-1.5k"),
        (999_999, "1m"),
        (2_184_239, "2.18m"),
        (4e10, "40bn"),
    ],
)
def test_compact(amount, written):
    assert compact(amount) == written
