"""Writes small ORE files."""


def xml(**elements):
    """A dict nests, a list repeats its tag, and None leaves it out. `raw` is inserted as it is."""
    parts = []
    for tag, values in elements.items():
        for value in values if isinstance(values, list) else [values]:
            if value is not None:
                content = xml(**value) if isinstance(value, dict) else value
                parts.append(content if tag == "raw" else f"<{tag}>{content}</{tag}>")
    return "".join(parts)


def leg(pays, rules, **terms):
    schedule = {"StartDate": "2025-03-31", "EndDate": "2030-03-31", "Calendar": "TARGET", "Convention": "MF"} | rules
    usual = {"Payer": str(pays).lower(), "Currency": "EUR", "Notionals": {"Notional": 10_000_000}}
    return usual | {"PaymentConvention": "MF", "ScheduleData": {"Rules": schedule}} | terms


def fixed(pays=True, rules=None, rate=0.025, **terms):
    own = {"LegType": "Fixed", "DayCounter": "30/360", "FixedLegData": {"Rates": {"Rate": rate}}}
    return leg(pays, {"Tenor": "1Y"} | (rules or {}), **own | terms)


def floating(pays=False, rules=None, data=None, **terms):
    own = {"LegType": "Floating", "DayCounter": "A360", "FloatingLegData": {"Index": "EUR-EURIBOR-6M"} | (data or {})}
    return leg(pays, {"Tenor": "6M"} | (rules or {}), **own | terms)


def option(**terms):
    usual = {"LongShort": "Long", "OptionType": "Call", "Style": "European", "Settlement": "Physical"}
    return usual | {"ExerciseDates": {"ExerciseDate": "2025-03-27"}} | terms


def swap(*legs, **terms):
    return "Swap", {"LegData": list(legs or (fixed(), floating()))} | terms


def swaption(*legs, **terms):
    return "Swaption", {"OptionData": option(**terms), "LegData": list(legs or (fixed(), floating()))}


def trade(name, kind, data, **more):
    envelope = {"CounterParty": "A", "NettingSetId": "A"}
    return f'<Trade id="{name}">{xml(**{"TradeType": kind, "Envelope": envelope, f"{kind}Data": data} | more)}</Trade>'


def write_portfolio(path, *trades):
    """Trade k is on line k + 2."""
    path.write_text("\n".join(["<Portfolio>", *trades, "</Portfolio>\n"]), encoding="utf-8")
    return path
