"""How ISDA's definitions, Bloomberg and desks spell indices, and what an unknown name looks like."""

import re
from enum import Enum, auto

# Words that say where or how a rate is published, and do not change which rate it is.
_SOURCES = r"reuters|telerate|bloomberg|bba|ice|emmi|zimr|index|curncy|rate|fixing|fix|act/?360|auswaps|fra"
_COMPOUNDING = r"ois|compounded|compounding|compound|comp|cmp|overnight|o/n|on|daily|wmba|h\.?15|rfr|in arrears"
_SYNONYMS = {
    "eurostr": "estr",
    "euroshortterm": "estr",
    "fed(?:eral)?funds?": "fedfunds",
    "bbr": "",
    "nzionia": "ocr",
}
_TICKERS = {
    "sofrrate": "sofr",
    "estron": "estr",
    "sonio": "sonia",
    "sonion": "sonia",
    "srfxon3": "saron",
    "mutkcalm": "tonar",
    "fedl01": "fedfunds",
    "caonrepo": "corra",
    "rbacor": "aonia",
}
_TERM_TICKERS = {
    "eur0": "euribor",
    "us00": "usdlibor",
    "bp00": "gbplibor",
    "sf00": "chflibor",
    "jy00": "jpylibor",
    "ti00": "tibor",
}
_TERM_SYNONYMS = {"wibr": "wibor", "wibo": "wibor", "prib": "pribor", "jiba": "jibar", "eurib": "euribor"}
_TENOR = r"(?<![0-9])0?([1-9]|1[0-2]) ?(w|m|y)(?:eeks?|onths?|ths?|o|ears?|rs?)?"


class RateKind(Enum):
    """The kinds of rate that an unknown name may suggest."""

    TERM = auto()
    OVERNIGHT = auto()
    TERM_OR_OVERNIGHT = auto()  # SOFR 3M is Term SOFR to some desks, and SOFR paid quarterly to others
    AVERAGE = auto()
    SWAP_RATE = auto()
    INFLATION = auto()


_OVERNIGHT_NAMES = (
    r"sofr|sonia|estr|€str|\bester\b|eonia|saron|\btonar?\b|corra|aonia|swestr|destr|fed ?funds?|effr|\bsora\b|\bthor\b"
    r"|honia|\bnowa\b|onia\b|\bkofr\b|mibor|\bcdi\b|selic|\bshir\b|tlref|wiron|\bois\b|overnight|compound|\bo/?n\b|\b1d\b"
)
_KIND_PATTERNS = {
    RateKind.INFLATION: r"cpi|hicp|\brpi\b|ukrpi|cptfemu|cpurnsa|inflation|\bipca\b",
    RateKind.SWAP_RATE: r"cms|cmt|isda ?fix|swap ?rate|\b(?:eusa|ussw|usisda|eiisda)"
    r"|(?<![0-9])(?:[2-9]|[1-9][0-9]) ?y(?:r|ears?)?\b",
    RateKind.AVERAGE: r"averag|\bavg\b|sifma|\bbma\b|h\.15$",
    RateKind.TERM: r"\bterm\b|\btsfr|\bcme\b",
}


def family_and_tenor(name: str) -> tuple[str, str]:
    """Reduce a name to letters and a tenor, which may be empty: `6M Euribor` gives (`euribor`, `6m`)."""
    text = re.sub(r"[\s_-]+", " ", name.casefold().replace("€", "e")).strip()
    ticker = re.sub(r" index$| curncy$|\W", "", text)
    if ticker in _TICKERS:
        return _TICKERS[ticker], ""
    if (match := re.fullmatch(r"(.{4})(0[1-9]|1[0-2])([wm])", ticker)) and match[1] in _TERM_TICKERS:
        return _TERM_TICKERS[match[1]], f"{int(match[2])}{match[3]}"
    tenor = re.search(_TENOR, text)
    text = text.replace(tenor[0], " ", 1) if tenor else text
    text = re.sub(rf"\b(?:{_SOURCES})\b", "", text)
    plain = re.sub(rf"\b(?:{_COMPOUNDING})\b", "", text)
    family = re.sub(r"\W|1d$", "", plain)
    for synonym, meaning in _SYNONYMS.items():
        family = re.sub(synonym, meaning, family)
    if plain != text and not re.search(_OVERNIGHT_NAMES, family.removeprefix("eur")[-8:] + " " + plain):
        return "", ""  # a term rate that is compounded, or an overnight swap on an index that is not named
    if family.endswith("fedfunds") and "h.15" in text and "compound" not in text:
        return "", ""  # ISDA's name for the rate that is averaged
    if tenor:
        family = _TERM_SYNONYMS.get(family, family)
    return family, tenor[1] + tenor[2] if tenor else ""


def names_a_rate(text: str) -> bool:
    """Return whether a cell is the name of an index, and not a sentence that mentions one."""
    names = (
        r"ibor|bbsw|bkbm|cdor|jibar|tiie|sofr|onia\b|estr|€str|\bester\b|saron|\btonar?\b|corra|fed ?funds|\bcms|hicp"
    )
    is_ticker = family_and_tenor(text)[0] in (*_TICKERS.values(), *_TERM_TICKERS.values())
    return len(text.split()) <= 3 and (is_ticker or bool(re.search(names, text.casefold())))


def guess_rate_kind(name: str) -> RateKind:
    """Guess from its name what kind of rate a non-standard index is."""
    text = re.sub(r"[\s_-]+", " ", name.casefold())
    for kind, pattern in _KIND_PATTERNS.items():
        if re.search(pattern, text):
            return kind
    if not re.search(_OVERNIGHT_NAMES, text):
        return RateKind.TERM
    return RateKind.TERM_OR_OVERNIGHT if re.search(_TENOR, text) else RateKind.OVERNIGHT
