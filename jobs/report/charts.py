"""The kinds of chart over time: which columns each draws, and how."""

from typing import NamedTuple

from markupsafe import Markup

from .svg import Band, Chart, Line

MOST_CHARTS = 6  # of netting sets or counterparties, in one section

# page.css gives each a light and a dark shade.
_NAVY, _BLUE, _RUST, _GREEN, _GREY = (f"var(--{name})" for name in ("navy", "blue", "rust", "green", "soft"))
_OUTER, _MIDDLE, _INNER = (f"var(--{name}-band)" for name in ("outer", "middle", "inner"))


class Panel(NamedTuple):
    name: str
    caption: str
    svg: Markup


FAN = Chart(
    (Line("mean", "Mean", _NAVY), Line("q50", "Median", _NAVY, dashed=True)),
    (
        Band("q01", "q99", "1\N{EN DASH}99%", _OUTER),
        Band("q05", "q95", "5\N{EN DASH}95%", _MIDDLE),
        Band("q25", "q75", "25\N{EN DASH}75%", _INNER),
    ),
)
EXPOSURE = Chart(
    (
        Line("pfe", "PFE", _RUST),
        Line("ee", "EE", _BLUE, dashed=True),
        Line("epe", "EPE", _NAVY),
        Line("ene", "ENE", _GREEN),
    )
)
ERRORS = Chart(
    (Line("norm", "Norm", _GREY), Line("rmse_upper", "Upper bound", _RUST, dashed=True), Line("rmse", "RMSE", _NAVY)),
    dotted=True,
)
EXPECTED = Chart(
    (Line("found", "Found", _NAVY), Line("expected", "Expected", _RUST, dashed=True)),
    (Band("low", "high", "Two standard errors", _MIDDLE),),
)
EXPECTED_PERCENT = EXPECTED._replace(unit="%")
SCENARIO = Chart(
    (
        Line("q95", "95% quantile", _RUST),
        Line("base_q95", "Base 95% quantile", _RUST, dashed=True),
        Line("mean", "Mean", _NAVY),
        Line("base_mean", "Base mean", _NAVY, dashed=True),
    )
)
BEFORE_AND_AFTER = Chart(
    (
        Line("pfe", "PFE", _RUST),
        Line("base_pfe", "PFE before", _RUST, dashed=True),
        Line("epe", "EPE", _NAVY),
        Line("base_epe", "EPE before", _NAVY, dashed=True),
        Line("ene", "ENE", _GREEN),
        Line("base_ene", "ENE before", _GREEN, dashed=True),
    )
)
EXPOSURE_CHANGE = Chart((Line("pfe", "PFE", _RUST), Line("epe", "EPE", _NAVY), Line("ene", "ENE", _GREEN)))
MARGIN = Chart((Line("posted", "Posted", _NAVY), Line("received", "Received", _GREEN, dashed=True)))
COVER = Chart(
    (
        Line("ee_uncollateralised", "No collateral", _GREY),
        Line("ee_vm", "Variation margin", _BLUE),
        Line("ee_im", "And initial margin", _RUST),
    )
)
