import pytest

from tests.support.ore_xml import fixed, floating, option, swap, swaption, trade, write_portfolio
from xva_cluster._jobs.config.trades.words import KNOWN_COLUMNS
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.ore.portfolio import read_ore_portfolio

GOOD = trade("good", *swap())
FX = {"BoughtCurrency": "USD", "BoughtAmount": 10, "SoldCurrency": "EUR", "SoldAmount": 9}
FORWARD = FX | {"ValueDate": "2027-03-29"}
EQUITY = {"LongShort": "Long", "Maturity": "2027-03-29", "Name": "X", "Currency": "GBP", "Strike": 9, "Quantity": 1}
FRA = {"StartDate": "2025-09-15", "Currency": "EUR", "LongShort": "Long", "Strike": 0.01, "Notional": 1}
PREMIUM = {"Amount": 5, "Currency": "EUR", "PayDate": "2025-06-16"}


def read(tmp_path, *trades, **options):
    return read_ore_portfolio(write_portfolio(tmp_path / "p.xml", *trades), KNOWN_COLUMNS, TableOptions(**options))


def floater(**data):
    return swap(fixed(), floating(data=data))


def overnight(**data):
    return floater(Index="EUR-ESTER", **data)


UNSUPPORTED = {
    "TradeType Bond": ("Bond", {"SecurityId": "X"}),
    "LegType CMS": swap(fixed(), {"LegType": "CMS", "CMSLegData": {"Index": "EUR-CMS-10Y"}}),
    "more than two legs": swap(fixed(), fixed(), floating()),
    "same direction": swap(fixed(), floating(pays=True)),
    "FXReset in Notionals": swap(fixed(Notionals={"Notional": 1, "FXReset": {"ForeignAmount": 1}})),
    "Amortizations in LegData": swap(fixed(Amortizations={"AmortizationData": {"Value": 1}})),
    "NotionalAmortizingExchange": swap(
        fixed(Notionals={"Notional": [2, 1], "Exchanges": {"NotionalFinalExchange": 1}})
    ),
    "NotionalPaymentLag": swap(fixed(NotionalPaymentLag=2)),
    "StrictNotionalDates": swap(fixed(StrictNotionalDates="true")),
    "Novelty in SwapData": swap(Novelty="yes"),
    "Notional with scale": swap(fixed(Notionals={"raw": '<Notional scale="1000">1</Notional>'})),
    "Rates that change": swap(fixed(rate=[0.01, 0.02])),
    "DayCounter 'ACT/ACT.ISMA'": swap(fixed(DayCounter="ACT/ACT.ISMA")),
    "Calendar 'Atlantis'": swap(fixed(rules={"Calendar": "Atlantis"})),
    "Rule 'ThirdWednesday'": swap(fixed(rules={"Rule": "ThirdWednesday"})),
    "RemoveFirstDate": swap(fixed(rules={"RemoveFirstDate": "true"})),
    "one block of Rules": swap(fixed(ScheduleData={"Dates": {"Dates": {"Date": ["2025-03-31", "2026-03-31"]}}})),
    "PaymentLag 1W": swap(fixed(PaymentLag="1W")),
    "Spreads that change": floater(Spreads={"Spread": [0, 0.01]}),
    "Gearings": floater(Gearings={"Gearing": 2}),
    "Floors in FloatingLegData": floater(Floors={"Floor": 0}),
    "IsInArrears": floater(IsInArrears="true"),
    "HasSubPeriods": floater(HasSubPeriods="Y"),
    "on a leg in EUR": floater(Index="USD-LIBOR-3M"),
    "Index 'EUR-CMS-10Y'": floater(Index="EUR-CMS-10Y", FixingDays=2),
    "Index 'EUR-OWN-1D'": floater(Index="EUR-OWN-1D", FixingDays=0),
    "without FixingDays": floater(Index="EUR-OWN-3M"),
    "IsAveraged": overnight(IsAveraged="true"),
    "IncludeSpread": overnight(IncludeSpread="true"),
    "Lookback": overnight(Lookback="5D"),
    "RateCutoff": overnight(RateCutoff=2),
    "FixingDays on an overnight": overnight(FixingDays=2),
    "fixed in advance": overnight(IsInArrears="false"),
    "Bermudan exercise": ("FxOption", FX | {"OptionData": option(Style="Bermudan")}),
    "ParYieldCurve": swaption(Settlement="Cash"),
    "NoticePeriod": swaption(NoticePeriod="5D"),
    "ExerciseData in OptionData": swaption(ExerciseData={"Date": "2025-01-02"}),
    "several Premiums": swaption(Premiums={"Premium": [PREMIUM, PREMIUM]}),
    "after the swap has started": swaption(ExerciseDates={"ExerciseDate": "2026-03-27"}),
    "a swaption on other than": swaption(floating(pays=True), floating()),
    "floor on an overnight": (
        "CapFloor",
        {"LongShort": "Long", "LegData": floating(data={"Index": "EUR-ESTER"}), "Caps": {"Cap": 0.03}},
    ),
    "not the tenor": ("ForwardRateAgreement", FRA | {"EndDate": "2026-09-15", "Index": "EUR-EURIBOR-6M"}),
    "FRA on 'EUR-ESTER'": ("ForwardRateAgreement", FRA | {"EndDate": "2026-09-15", "Index": "EUR-ESTER"}),
    "American exercise": ("FxOption", FX | {"OptionData": option(Style="American")}),
    "PaymentData in OptionData": ("FxOption", FX | {"OptionData": option(PaymentData={"Rules": {"Lag": 2}})}),
    "after the FX fixing": ("FxForward", FORWARD | {"Settlement": "Cash", "SettlementData": {"Date": "2027-03-31"}}),
    "minor currency": ("EquityForward", EQUITY | {"Currency": "GBp"}),
    "strike in another currency": ("EquityForward", EQUITY | {"StrikeCurrency": "GBp"}),
}


@pytest.mark.parametrize("feature", UNSUPPORTED)
def test_an_unsupported_trade_is_refused_or_skipped_by_name(tmp_path, feature):
    odd = trade("odd", *UNSUPPORTED[feature])
    with pytest.raises(InputError, match=rf"(?s)input.skip_unsupported.*line 3, trade 'odd': .*{feature}"):
        read(tmp_path, GOOD, odd)
    portfolio = read(tmp_path, GOOD, odd, skip_unsupported=True)
    assert portfolio.table.text("trade_id").to_list() == ["good"]
    assert list(portfolio.skipped) == ["odd"] and feature in portfolio.skipped["odd"]


def test_all_trades_and_all_their_features_are_named(tmp_path):
    several = trade("x", *floater(IsInArrears="true", Gearings={"Gearing": 2}))
    priced = GOOD.replace(
        "</Envelope>", "<AdditionalFields><discount_curve>C</discount_curve></AdditionalFields></Envelope>"
    )
    with pytest.raises(InputError, match=r"(?s)2 trades need.*'x'.*IsInArrears; Gearings.*'good'.*discount_curve"):
        read(tmp_path, several, priced)
    with pytest.raises(InputError, match=r"(?s)no supported trades.*'x'"):
        read(tmp_path, several, skip_unsupported=True)


MALFORMED = {
    "has no Payer": swap(fixed(Payer=None)),
    "Payer 'maybe'": swap(fixed(Payer="maybe")),
    "Rate '2.5%'": swap(fixed(rate="2.5%")),
    "Rate 'nan'": swap(fixed(rate="nan")),
    "Notional '1,000'": swap(fixed(Notionals={"Notional": "1,000"})),
    "Notional has no value": swap(fixed(Notionals={"Notional": [2, "", 1]})),
    "startDate belongs": swap(fixed(Notionals={"raw": '<Notional startDate="2026-01-01">1</Notional>'})),
    "Currency appears 2 times": swap(fixed(Currency=["EUR", "USD"])),
    "Spreads '0.01': expected elements": floater(Spreads=0.01),
    "no such date": swap(fixed(rules={"EndDate": "2030-02-30"})),
    "EndDate '31/03/30'": swap(fixed(rules={"EndDate": "31/03/30"})),
    "must be after StartDate": swap(fixed(rules={"EndDate": "2020-01-01"})),
    "Tenor '6'": swap(fixed(rules={"Tenor": 6})),
    "FixingDays 'two'": floater(IsInArrears="true", FixingDays="two"),
    "has no LegData": ("Swap", {"Settlement": "Cash"}),
    "one ExerciseDate, not 2": swaption(ExerciseDates={"ExerciseDate": ["2025-03-26", "2025-03-27"]}),
    "PayDate has no value": swaption(PremiumAmount=5, PremiumCurrency="EUR"),
    "exactly one Strike": ("EquityForward", EQUITY | {"StrikeData": {"Value": 3}}),
}


@pytest.mark.parametrize("message", MALFORMED)
def test_a_malformed_trade_is_never_skipped(tmp_path, message):
    with pytest.raises(InputError, match=f"p.xml, line 3, trade 'bad': .*{message}"):
        read(tmp_path, GOOD, trade("bad", *MALFORMED[message]), skip_unsupported=True)


def test_ids_are_needed_and_unique_even_on_skipped_trades(tmp_path):
    with pytest.raises(InputError, match=r"(?s)line 3.*same id as the trade on line 2.*line 4: Trade has no id"):
        read(tmp_path, GOOD, trade("good", "Bond", {"A": 1}), trade("", *swap()), skip_unsupported=True)


def test_terms_that_change_nothing_are_accepted(tmp_path):
    plain = read(tmp_path, GOOD).table
    neutral = {"Gearings": {"Gearing": 1}, "Caps": "", "IsInArrears": "N", "IsAveraged": "true", "Lookback": "0D"}
    table = read(tmp_path, trade("good", *swap(fixed(rate=[0.025] * 2, PaymentLag="0D"), floating(data=neutral)))).table
    assert {c: table.text(c)[0] for c in table.columns} == {c: plain.text(c)[0] for c in plain.columns}


def test_the_format_settles_dates_and_numbers_whatever_the_settings(tmp_path):
    leg = fixed(rules={"StartDate": "03/04/2025", "EndDate": "20300403"}, rate=0.3, Notionals={"Notional": "1.234"})
    portfolio = read(tmp_path, trade("=1", *swap(leg, floating())), date_order="mdy", rate_unit="percent", decimal=",")
    table = portfolio.table
    assert (table.text("fixed_start")[0], table.text("fixed_maturity")[0]) == ("2025-04-03", "2030-04-03")
    assert (table.rate("fixed_rate")[0], table.number("fixed_notional")[0]) == (0.3, 1.234)
    table.raise_problems()
    assert sum("does not apply" in note for note in portfolio.notes) == 3
    assert any("read as a decimal" in note for note in portfolio.notes)


def test_what_is_passed_over_is_noted(tmp_path):
    envelope = {"CounterParty": "A", "AdditionalFields": {"Desk": "Rates"}}
    trades = [trade(name, *swap(), Envelope=envelope, TradeActions={"TradeAction": {"Type": "Break"}}) for name in "ab"]
    portfolio = read(tmp_path, *trades)
    assert portfolio.table.text("netting_set").to_list() == ["a (not netted)", "b (not netted)"]
    for word in ("AdditionalFields", "TradeActions", "NettingSetId"):
        assert any(word in note and "trades a, b" in note for note in portfolio.notes)


@pytest.mark.parametrize(("kind", "holder"), [("Swap", None), ("Swap", "TradeActions"), ("Bond", None)])
def test_a_trade_inside_another_is_not_skipped_with_it(tmp_path, kind, holder):
    inner = {"raw": trade("inner", *swap())}
    outer = trade("outer", kind, swap()[1], **({holder: inner} if holder else inner))
    path = write_portfolio(tmp_path / "portfolio.xml", trade("sound", *swap()), outer)
    with pytest.raises(InputError, match="line 3, trade 'outer': another Trade starts inside"):
        read_ore_portfolio(path, KNOWN_COLUMNS, TableOptions(skip_unsupported=True))


def test_a_composite_trade_is_skipped_with_its_components(tmp_path):
    composite = trade("outer", "CompositeTrade", {"Components": {"raw": trade("inner", *swap())}})
    path = write_portfolio(tmp_path / "portfolio.xml", trade("sound", *swap()), composite)
    found = read_ore_portfolio(path, KNOWN_COLUMNS, TableOptions(skip_unsupported=True))
    assert found.skipped == {"outer": "TradeType CompositeTrade"}
