"""A book of Bermudan swaptions, and ORE's regression (AMC) engine on it. The rest of ORE's input is `ore_case`'s."""

import datetime as dt
import importlib.util
import random
import xml.etree.ElementTree as ET
from types import SimpleNamespace

from tests.support.shared import SHARED

_spec = importlib.util.spec_from_file_location("ore_case", SHARED / "tools" / "ore_case.py")
ore = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(ore)
_portfolio = ore.portfolio_xml
_engines = ore.engine_files
_master = ore.master_xml
DATES = 100
STEP_DAYS = 36


def book(trades):
    """ORE's parameters and legs: long and physical, starting in 6 to 24 months, for 3 to 8 years, callable yearly."""
    parameters, _ = ore.random_book(SimpleNamespace(currencies=1, swaps=0, csa=False, grid=f"{DATES},{STEP_DAYS}D"))
    draw = random.Random(7)
    legs = []
    for k in range(trades):
        start = (dt.date(2025, 7, 15) + dt.timedelta(draw.randrange(540))).replace(day=draw.randint(1, 28))
        terms = {"trade_id": f"B{k:03}", "netting_set": f"NS{k % 10}", "product": "swaption", "currency": "EUR"}
        terms |= {"notional": draw.randint(1, 50) * 1e6, "start": start}
        terms["end"] = start.replace(year=start.year + draw.randint(3, 8))
        fixed, floating = draw.sample(["pay", "receive"], 2)
        legs.append(terms | {"leg": "fixed", "direction": fixed, "rate": draw.randint(150, 350) / 1e4, "months": 12})
        legs.append(terms | {"leg": "float", "direction": floating, "rate": 0, "months": 6})
    return parameters, legs


def portfolio_xml(parameters, legs):
    root = _portfolio(parameters, legs)
    for option, leg in zip(root.iter("OptionData"), legs[::2], strict=True):
        option.find("Style").text = "Bermudan"
        later = [leg["start"].replace(year=year) for year in range(leg["start"].year + 1, leg["end"].year)]
        option.find("ExerciseDates").extend(ore.each("ExerciseDate", later))
    return root


def engine_files(parameters, options):
    """Today's values come from ORE's grid, which is kept coarse so that it takes little of ORE's time."""
    files = _engines(parameters, options)
    for name, model in (("engines.xml", "EuropeanSwaption"), ("engines_amc.xml", "Swap")):
        product = ET.fromstring(ET.tostring(files[name].find(f"Product[@type='{model}']")))
        product.set("type", "BermudanSwaption")
        files[name].append(product)
        for points in (own for own in product.iter("Parameter") if own.get("name") in ("nx", "ny")):
            points.text = "10"
        if name == "engines_amc.xml":
            product.find("Model").text = "LGM"
    return files


def master_xml(parameters, options):
    root = _master(parameters, options)
    root.find(".//Parameter[@name='amcTradeTypes']").text = "Swaption"
    return root


ore.portfolio_xml = portfolio_xml
ore.engine_files = engine_files
ore.master_xml = master_xml


def run(parameters, legs, folder, paths):
    """CPU seconds, with as many paths to train as to measure. ORE's input and output stay in `folder`."""
    options = SimpleNamespace(
        command="bench",
        work=folder,
        paths=paths,
        training_paths=None,
        seed=1,
        amc=True,
        optimized=False,
        observation="Disable",
        tenors=ore.COARSE,
        measure="LGM",
        sequence="SobolBrownianBridge",
    )
    return ore.run(parameters, legs, options)[0]
