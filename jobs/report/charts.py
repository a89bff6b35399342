"""The kinds of chart over time: which columns each draws, and how."""

from typing import NamedTuple

from markupsafe import Markup

from .svg import Band, Chart, ChartLine

MOST_CHARTS = 6  # the most netting sets or counterparties that one section draws

# page.css gives each a light and a dark shade.
_NAVY, _BLUE, _RUST, _GREEN, _GREY = (f"var(--{name})" for name in ("navy", "blue", "rust", "green", "soft"))
_OUTER, _MIDDLE, _INNER = (f"var(--{name}-band)" for name in ("outer", "middle", "inner"))


class Panel(NamedTuple):
    """A drawn chart with its title and caption."""

    name: str
    caption: str
    svg: Markup


FAN = Chart(
    (ChartLine("mean", "Mean", _NAVY), ChartLine("q50", "Median", _NAVY, dashed=True)),
    (
        Band("q01", "q99", "1\N{EN DASH}99%", _OUTER),
        Band("q05", "q95", "5\N{EN DASH}95%", _MIDDLE),
        Band("q25", "q75", "25\N{EN DASH}75%", _INNER),
    ),
)
EXPOSURE = Chart(
    (
        ChartLine("pfe", "PFE", _RUST),
        ChartLine("ee", "EE", _BLUE, dashed=True),
        ChartLine("epe", "EPE", _NAVY),
        ChartLine("ene", "ENE", _GREEN),
    )
)
ERRORS = Chart(
    (
        ChartLine("norm", "Norm", _GREY),
        ChartLine("rmse_upper", "Upper bound", _RUST, dashed=True),
        ChartLine("rmse", "RMSE", _NAVY),
    ),
    dotted=True,
)
EXPECTED = Chart(
    (ChartLine("observed", "Found", _NAVY), ChartLine("expected", "Expected", _RUST, dashed=True)),
    (Band("low", "high", "Two standard errors", _MIDDLE),),
)
EXPECTED_PERCENT = EXPECTED._replace(unit="%")
SCENARIO = Chart(
    (
        ChartLine("q95", "95% quantile", _RUST),
        ChartLine("base_q95", "Base 95% quantile", _RUST, dashed=True),
        ChartLine("mean", "Mean", _NAVY),
        ChartLine("base_mean", "Base mean", _NAVY, dashed=True),
    )
)
BEFORE_AND_AFTER = Chart(
    (
        ChartLine("pfe", "PFE", _RUST),
        ChartLine("base_pfe", "PFE before", _RUST, dashed=True),
        ChartLine("epe", "EPE", _NAVY),
        ChartLine("base_epe", "EPE before", _NAVY, dashed=True),
        ChartLine("ene", "ENE", _GREEN),
        ChartLine("base_ene", "ENE before", _GREEN, dashed=True),
    )
)
EXPOSURE_CHANGE = Chart(
    (ChartLine("pfe", "PFE", _RUST), ChartLine("epe", "EPE", _NAVY), ChartLine("ene", "ENE", _GREEN))
)
MARGIN = Chart((ChartLine("posted", "Posted", _NAVY), ChartLine("received", "Received", _GREEN, dashed=True)))
COVER = Chart(
    (
        ChartLine("ee_uncollateralised", "No collateral", _GREY),
        ChartLine("ee_vm", "Variation margin", _BLUE),
        ChartLine("ee_im", "And initial margin", _RUST),
    )
)
