import pytest

from tests.support.ore_xml import xml
from tests.support.shared import ORE_CASES
from xva_cluster._jobs.config.schema.netting_sets import CsaSpec
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.ore.netting import read_ore_netting


def read(tmp_path, *sets):
    path = tmp_path / "netting.xml"
    path.write_text(xml(NettingSetDefinitions={"NettingSet": list(sets)}))
    return read_ore_netting(path)


def csa(**details):
    return {"NettingSetId": "N", "ActiveCSAFlag": "true", "CSADetails": {"CSACurrency": "USD"} | details}


def test_the_reference_cases():
    netting = read_ore_netting(ORE_CASES / "csa" / "netting.xml")
    uneven = CsaSpec(threshold_receive=500_000, threshold_pay=300_000, mta_receive=100_000, mta_pay=50_000)
    assert {name: CsaSpec(**terms) for name, terms in netting.sets.items()} == {"NS_VM": uneven, "NS_ZERO": CsaSpec()}
    assert netting.currencies == {"NS_VM": "EUR", "NS_ZERO": "EUR"}
    assert read_ore_netting(ORE_CASES / "three_ccy" / "netting.xml").sets == {"NS_A": None, "NS_B": None}


@pytest.mark.parametrize(
    ("details", "terms"),
    [
        ({}, {}),
        ({"Bilateral": "CallOnly"}, {"direction": "receive_only"}),
        ({"Bilateral": "PostOnly"}, {"direction": "pay_only"}),
        ({"IndependentAmount": {"IndependentAmountHeld": 250}}, {"independent_amount": 250}),
        ({"IndependentAmount": {"IndependentAmountHeld": -250}}, {"independent_amount": -250}),
        ({"MarginPeriodOfRisk": "0W"}, {"mpor_days": 0}),
        ({"MarginPeriodOfRisk": "3W"}, {"mpor_days": 21}),
        ({"MarginPeriodOfRisk": "10D"}, {"mpor_days": 10}),
        ({"MarginPeriodOfRisk": "1M"}, {"mpor_days": 30}),
        ({"ThresholdPay": "1e99"}, {"threshold_pay": 1e16}),
    ],
)
def test_terms(tmp_path, details, terms):
    assert CsaSpec(**read(tmp_path, csa(**details)).sets["N"]) == CsaSpec(**terms)


@pytest.mark.parametrize(
    ("kind", "receive", "pay", "held"),
    [
        ("Bilateral", 0, 0, 7),
        ("Bilateral", 9, 4, 7),
        ("Bilateral", 9, 4, -3),
        ("CallOnly", 0, 0, -5),
        ("PostOnly", 0, 0, 5),
    ],
)
def test_an_independent_amount_gives_ores_collateral(tmp_path, kind, receive, pay, held):
    amounts = {"ThresholdReceive": receive, "ThresholdPay": pay, "IndependentAmount": {"IndependentAmountHeld": held}}
    ours = CsaSpec(**read(tmp_path, csa(Bilateral=kind, **amounts)).sets["N"])
    calls = kind != "PostOnly"
    posts = kind != "CallOnly"
    for value in range(-20, 20):
        margin = calls * max(value - ours.threshold_receive, 0) + posts * min(value + ours.threshold_pay, 0)
        theirs = calls * max(value + held - receive, 0) + posts * min(value + held + pay, 0)
        assert margin + ours.independent_amount == theirs


def test_an_inactive_csa_is_not_read(tmp_path):
    netting = read(tmp_path, csa(Anything=1) | {"ActiveCSAFlag": "N"})
    assert (netting.sets, netting.currencies, netting.notes) == ({"N": None}, {}, [])


@pytest.mark.parametrize(
    ("details", "word"),
    [
        ({"CollateralCompoundingSpreadPay": 0.001}, "interest on collateral"),
        ({"MarginingFrequency": {"PostFrequency": "1W"}}, "MarginingFrequency"),
        ({"ApplyInitialMargin": "true"}, "initial margin"),
        ({"EligibleCollaterals": {"Currencies": {"Currency": ["USD", "EUR"]}}}, "EligibleCollaterals"),
    ],
)
def test_what_is_not_modelled_is_noted(tmp_path, details, word):
    (note,) = read(tmp_path, csa(**details)).notes
    assert word in note and "netting set N" in note


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (csa(Bilateral="OneWay"), "CallOnly"),
        (csa(ThresholdPay=-1), "ThresholdPay '-1': must not be negative"),
        (csa(ThresholdPay="1,000"), "plain number"),
        (csa(ThresholdPay=[1, 2]), "appears 2 times"),
        (csa(TresholdPay=1), "TresholdPay in CSADetails"),
        (csa(CSACurrency=None, ThresholdPay=1), "no CSACurrency"),
        (csa(MarginPeriodOfRisk=14), "period such as"),
        (csa(MarginPeriodOfRisk="2Y"), "365 days"),
        (csa(MarginingFrequency={"CallFrequency": "1M"}), "longer than the margin period"),
        (csa(IndependentAmount={"IndependentAmountType": "PERCENT"}), "FIXED"),
        (csa(ThresholdPay=1, IndependentAmount={"IndependentAmountHeld": 5}), "above the threshold"),
        (csa(Bilateral="PostOnly", IndependentAmount={"IndependentAmountHeld": -5}), "above the threshold"),
        ({"NettingSetId": "N"}, "no CSADetails"),
        ({"NettingSetId": "M", "ActiveCSAFlag": "false"}, "twice"),
        ({"ActiveCSAFlag": "false"}, "no NettingSetId"),
    ],
)
def test_problems_are_reported_together(tmp_path, bad, message):
    with pytest.raises(InputError, match=message) as raised:
        read(tmp_path, {"NettingSetId": "M", "ActiveCSAFlag": "maybe"}, bad)
    assert len(raised.value.problems) == 2
