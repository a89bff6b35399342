"""Lists what desks call the trade table's columns, and the values in them."""

import re

from xva_cluster._xva.trades.products import PRODUCTS

from ...inputs.headers import REFERENCE_NPV, header_key
from .contracts import PRODUCT_COLUMNS

STATUS = "status"
UNSUPPORTED = "unsupported"  # a trade with anything in such a column has a feature that we lack
TERM_COLUMNS = ["trade_id", "counterparty", "netting_set", "product", *PRODUCT_COLUMNS]
KNOWN_COLUMNS = [*TERM_COLUMNS, STATUS, REFERENCE_NPV]
LIVE = "live"
ENDED = "ended"

# A header that could mean two things is left out, such as Margin, Tenor, Basis or a DCC with no leg.
_HEADERS = {
    "trade_id": "id|deal id|deal|trade|deal ref|trade ref|deal reference|trade reference|deal no|trade no|deal number"
    "|trade number|trade num|deal num|trade #|deal #|transaction id|contract id|ticket id|ticket|trade identifier",
    "counterparty": "cpty|cpty name|ctpy|cpy|cp|counterparty name|counterparty id|cpty id|counterpart|client|customer"
    "|client name|customer name|kontrahent|gegenpartei|contrepartie",
    "netting_set": "netting set id|netting set name|netting id|netting group|netting agreement",
    "product": "product type|trade type|deal type|instrument type",
    "direction": "pay/rec|pay/receive|rec/pay|receive/pay|pay/rcv|pay/recv|p/r|payer/receiver|pay or receive"
    "|pay/rec fixed|pay/receive fixed|fixed pay/rec|fixed direction|fixed side|fixed leg direction",
    "position": "buy/sell|long/short|b/s|l/s|bought/sold|buy or sell",
    "option_type": "call/put|put/call|c/p type",
    "expiry": "expiry date|expiration|expiration date|option expiry",
    "settlement": "settlement type|settlement method|settle type|delivery type",
    "strike": "strike price|strike rate",
    "cap_rate": "cap strike",
    "floor_rate": "floor strike",
    "equity": "share|stock",
    "quantity": "qty|number of shares|shares",
    "premium": "premium amount|premium amt",
    "fixed_rate": "coupon|coupon rate|fixed coupon|festzins|taux fixe",
    "index": "floating rate option|floating rate index|float rate index|rate index|reference rate|ref rate|index name"
    "|reference index",
    STATUS: "trade status|deal status|trade state|deal state",
}
_PREFIXES = {
    "": "",
    "fixed_": "fixed|fix|fxd|fixed leg",
    "float_": "float|floating|flt|float leg|floating leg",
    "receive_": "receive|rec|recv|rcv|receive leg|rec leg|receiving leg",
    "pay_": "pay|pay leg|paying leg",
    "buy_": "buy|bought",
    "sell_": "sell|sold",
    "premium_": "premium|prem",
}
_TERMS = {
    "currency": "ccy|cur|curr|currency code|währung|devise",
    "notional": "notional amount|notional amt|nominal|nominal amount|principal|principal amount",
    "amount": "amt|notional",
    "start": "start date|start dt|effective|effective date|eff date|effective dt",
    "maturity": "maturity date|maturity dt|mat date|end date|end dt|termination date",
    "frequency": "freq|payment frequency|payment freq|pay freq|pay frequency|pmt freq|coupon frequency",
    "day_count": "day count convention|day count fraction|day count basis",
    "calendar": "calendars|holidays|holiday calendar|business centers|business centres|business days",
    "business_rule": "bdc|business day convention|bus day conv|business day rule",
    "payment_lag": "payment delay|pay delay",
    "fixing_lag": "fixing days",
    "end_of_month": "eom",
    "index": "rate index|index name",
}
_TERMS_OF_A_LEG = {"day_count": "dcc|dcf|dc", "spread": "margin"}


def _aliases() -> dict[str, str]:
    """Return our column for each usual header, by `header_key`. A leg's name may come before or after the term."""
    aliases = {header_key(alias): column for column, text in _HEADERS.items() for alias in text.split("|")}
    for prefix, prefix_words in _PREFIXES.items():
        terms = {column.removeprefix(prefix) for column in PRODUCT_COLUMNS if column.startswith(prefix)}
        for term in terms:
            words = [term, _TERMS.get(term), _TERMS_OF_A_LEG.get(term) if prefix else None]
            for word in "|".join(filter(None, words)).split("|"):
                for prefix_word in prefix_words.split("|"):
                    aliases.setdefault(header_key(prefix_word + word), prefix + term)
                    aliases.setdefault(header_key(word + prefix_word), prefix + term)
    # In a table of swaps this is how often both legs pay, and in one of basis swaps how often one does.
    return aliases | {header_key(name): "pay_frequency" for name in ("pay freq", "pay frequency")}


HEADER_ALIASES = _aliases()

_VALUES = {
    "direction": {
        "pay_fixed": "pay|p|payer|pay fix|fixed payer|paying|pay fixed rate|receive float|rec float|receive floating",
        "receive_fixed": "rec|r|receive|receiver|rcv|recv|rec fixed|rec fix|receive fix|rcv fixed|fixed receiver"
        "|receiving|receive fixed rate|pay float|pay floating",
    },
    "position": {"long": "buy|b|bought|l|buyer|purchased", "short": "sell|s|sold|seller|written"},
    "option_type": {"call": "c", "put": "p"},
    "settlement": {"physical": "phys|delivery|swap|physical delivery|physically settled", "cash": "cash settled"},
    "frequency": {
        "1Y": "a|y|ann|pa|p.a.|year",
        "6M": "s|sa|s/a|semi|h|half year",
        "3M": "q|qtr|qtrly|quarter|qrtly",
        "1M": "m|mth|mthly|month",
        "100Y": "z|zero|zc|zero coupon|at maturity|maturity|once|1t",
    },
    "product": dict.fromkeys(PRODUCTS, "")
    | {
        "swap": "irs|ois|interest rate swap|ir swap|vanilla swap|vanilla irs|ois swap|overnight index swap|fixed float"
        "|fixed/float|fixed float swap",
        "basis_swap": "basis|tenor basis|tenor basis swap|float/float",
        "xccy_swap": "ccs|xccy|ccirs|cirs|xcs|cross currency swap|cross currency|cross ccy swap|currency swap"
        "|xccy basis",
        "fra": "forward rate agreement",
        "swaption": "swptn|swo|european swaption|ir swaption",
        "cap": "interest rate cap|ir cap",
        "floor": "interest rate floor|ir floor",
        "fx_forward": "fx fwd|fxf|fx outright|outright|fx outright forward|currency forward|fx spot",
        "fx_option": "fxo|fx opt|currency option|fx vanilla option",
        "equity_forward": "eq forward|eq fwd|equity fwd",
        "equity_option": "eq option|eq opt|stock option",
    },
    STATUS: {
        LIVE: "active|open|verified|confirmed|booked|new|amended|valid|validated|approved|ok|outstanding|done|executed"
        "|matched|affirmed|unconfirmed|alive|effective|aktiv|actif",
        ENDED: "cancelled|canceled|canc|cancel|cxl|terminated|matured|expired|exercised|dead|void|voided|deleted"
        "|unwound|closed|closed out|inactive|rejected|reversed|novated out|torn up|compressed|early terminated"
        "|storniert|annulé",
    },
}


def word_key(text: str) -> str:
    """Return what `Pay Fixed`, `pay-fixed` and `PAY_FIXED` have in common."""
    return re.sub(r"[\s_-]+", "", text.lower())


# By kind of column and then by `word_key`, our own word for each usual one.
VALUES = {
    kind: {word_key(word): ours for ours, text in words.items() for word in filter(None, [ours, *text.split("|")])}
    for kind, words in _VALUES.items()
}
