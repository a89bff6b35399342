"""Our calendars against ORE 1.8.17's weekday holidays of 2024 to 2029, from `parseCalendar(name).holidayList`."""

import csv
from datetime import datetime
from pathlib import Path

import pytest
import QuantLib as ql

from xva_cluster._xva.dates import conventions

with (Path(__file__).parents[2] / "data" / "ore" / "holidays.csv").open() as file:
    HOLIDAYS = {row["names"]: row["holidays"].split() for row in csv.DictReader(file)}
# Governments announce holidays in these places year by year, so a later QuantLib knows more of them than ORE's does.
STILL_GROWING = ("IT", "ZA", "HK", "SG", "CN", "KR", "IN", "TR")
# Shanghai's stock exchange, which is ORE's calendar for China, closed on this working day of the interbank market.
EXCHANGE_ONLY = {"CN": {"240209"}}


@pytest.mark.parametrize("names", HOLIDAYS, ids=lambda names: names.split("|")[0])
def test_holidays_are_ores(names):
    usual = names.split("|")[0]
    days = set(HOLIDAYS[names]) - EXCHANGE_ONLY.get(usual, set())
    expected = {datetime.strptime(day, "%y%m%d").date() for day in days}
    for name in names.split("|"):
        holidays = conventions.calendar(name).holidayList(ql.Date(1, 1, 2024), ql.Date(31, 12, 2029))
        found = {day.to_date() for day in holidays}
        assert found >= expected if usual in STILL_GROWING else found == expected
