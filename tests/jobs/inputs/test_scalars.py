from datetime import date

import pytest

from xva_cluster._jobs.inputs.scalars import Tenor, parse_rate, parse_time


@pytest.mark.parametrize(
    "text",
    [
        "2027-04-23",
        "2027/4/23",
        "20270423",
        "23/04/2027",
        "4/23/2027",
        "23.04.2027",
        "23 Apr 2027",
        "23-APR-27",
        "23APR2027",
        "April 23rd, 2027",
        "2027-04-23 17:30:00",
        "2027-04-23T00:00:00Z",
        "4/23/27 12:00 AM",
    ],
)
def test_dates(text):
    assert parse_time(text) == date(2027, 4, 23)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("6M", Tenor(6, 0)),
        ("1y6m", Tenor(18, 0)),
        ("1.5Y", Tenor(18, 0)),
        ("2W", Tenor(0, 14)),
        ("-3 months", Tenor(-3, 0)),
        ("Semi-Annual", Tenor(6, 0)),
        ("0.3", 0.3),
        ("10", 10.0),
    ],
)
def test_tenors_and_years(text, value):
    assert parse_time(text) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2027", "day first or month first"),
        ("25/01/17", "order"),
        ("17-Jan-99", "century"),
        ("2027-02-30", "no such date"),
        ("9999-12-31", "year"),
        ("46480", "if it is a date"),
        ("2030", "if it is a date"),
        ("0.3Y", "whole number"),
        ("3M6M", "each unit once"),
        ("2027-04-22T23:00:00Z", "not a date"),
        ("Apr 2027", "not a date"),
        ("nan", "not a date"),
    ],
)
def test_refused_times(text, message):
    with pytest.raises(ValueError, match=message):
        parse_time(text)


@pytest.mark.parametrize("text", ["-0.0412", "-4.12%", "\u22124.12\u00a0%", "-412bp", "-412 BPS", "-4.12e-2"])
def test_rates(text):
    assert parse_rate(text) == -0.0412


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e999", "2,5%", "1_0", "2%%"])
def test_refused_rates(text):
    with pytest.raises(ValueError, match="rate"):
        parse_rate(text)
