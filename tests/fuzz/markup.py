"""ORE's portfolio and netting files, with their elements changed, or their bytes damaged."""

import copy
from xml.etree import ElementTree

from tests.fuzz import samples
from tests.fuzz.damage import any_value, damaged, edit_count, rearrange, usually, value_like
from tests.fuzz.verdict import Case

# What the readers look for and the samples lack, by the element that holds it.
_ADDITIONS = {
    "Rules": {"FirstDate": "2025-06-30", "LastDate": "2027-06-30", "EndOfMonth": "true", "Rule": "Backward"},
    "LegData": {"PaymentLag": "2", "PaymentCalendar": "US", "NotionalPaymentLag": "0"},
    "Notionals": {"Notional": "5000000"},
    "FloatingLegData": {"FixingDays": "2", "IsInArrears": "false", "Lookback": "0D"},
    "OptionData": {"PremiumAmount": "100", "NoticePeriod": "0D", "PayOffAtExpiry": "false"},
    "ExerciseDates": {"ExerciseDate": "2027-03-29"},
    "Envelope": {"AdditionalFields": "desk", "NettingSetDetails": "A"},
    "NettingSet": {"Counterparty": "CP_A"},
    "CSADetails": {"ApplyInitialMargin": "true"},
}


def portfolios(rng):
    trades = rng.sample(samples.ore_trades(), rng.choice([1, 1, 2]))
    content = _spoiled(rng, b"<Portfolio>\n" + b"".join(trades) + b"</Portfolio>\n")
    options = {"skip_unsupported": rng.choice(["false", "true"])}
    files = samples.light_job(trades="portfolio.xml", input=options) | {"portfolio.xml": content}
    try:
        return Case(files, trades=len(ElementTree.fromstring(content).findall(".//Trade[TradeType]")))
    except (ElementTree.ParseError, LookupError, ValueError):  # the last two for an encoding
        return Case(files)


def netting_files(rng):
    trades = [samples.TRADES["forward"] | {"netting_set": name} for name in ("NS_VM", "NS_ZERO")]
    files = {"trades.csv": samples.csv_bytes(samples.trade_rows(trades)), "netting.xml": _spoiled(rng, samples.NETTING)}
    return Case(samples.light_job(netting_file="netting.xml") | files, trades=2)


def _spoiled(rng, content):
    content = (edited if usually(rng) else damaged)(rng, content)
    encoding = rng.choice([*[None] * 100, "UTF-16", "ISO-8859-1", "utf-7", "idna", "hex", "unicode_escape"])
    return f'<?xml version="1.0" encoding="{encoding}"?>\n'.encode() + content if encoding else content


def edited(rng, content):
    root = ElementTree.fromstring(content)
    for _ in range(edit_count(rng)):
        elements = list(root.iter())
        edit = rng.choice([_change_value, _change_value, _change_value, _add_element, _change_structure])
        edit(rng, elements)
    return ElementTree.tostring(root)


def _change_value(rng, elements):
    texts = [(element, None) for element in elements if element.text and element.text.strip()]
    if places := texts + [(element, name) for element in elements for name in element.attrib]:
        element, attribute = rng.choice(places)
        if attribute:
            element.set(attribute, value_like(rng, element.get(attribute)))
        else:
            element.text = value_like(rng, element.text)


def _add_element(rng, elements):
    if places := [(own, *addition) for own in elements for addition in _ADDITIONS.get(own.tag, {}).items()]:
        parent, tag, text = rng.choice(places)
        ElementTree.SubElement(parent, tag).text = rng.choice([text, value_like(rng, text)])


def _change_structure(rng, elements):
    element, other = (rng.choice(elements) for _ in range(2))
    parents = [own for own in elements if len(own)] or elements
    match rng.choice(["children", "children", "empty", "rename", "graft", "text", "attribute"]):
        case "children":
            parent = rng.choice(parents)
            rearrange(rng, children := list(parent))
            parent[:] = children
        case "empty":
            element.clear()
        case "rename":
            element.tag = other.tag
        case "graft":
            element.append(copy.deepcopy(other))
        case "text":
            element.text = any_value(rng)
        case "attribute":
            element.set("startDate", value_like(rng, "2027-03-31"))
