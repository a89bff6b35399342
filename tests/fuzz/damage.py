"""Awkward values, and damage to lists and to bytes."""

import re

_NUMBERS = """0 -0 1 -1 2 3 0.5 -0.5 0.999999 1e-9 1e-320 10 30 64 100 101 257 365 10000 1e9 1e16 1e17 1e300 1e999 NaN
    inf -inf 2147483648 18446744073709551616 0% 100% -100% -99.99% 499% 999% -999% 1e300% 1e-300% 1bp 1,5 1.234 1,234
    (5) 5- 1_000 0x10 1;2 0;0 1;;2 1e16;0 ; \u0663 \u00b2""".split()  # noqa: SIM905
_TIMES = """0 0D 1D 2D 1W 1M 13M -1D -3M -100Y 50Y 100Y 101Y 99999D 1Y1D 1.5M daily 1e-9 1e-5 0.003 0.3 -0.3 99.9 100
    46500 2025-01-14 2025-01-15 2025-01-16 2025-01-18 2025-02-30 2025-03-31 2026-06-30 2028-02-29 2030-03-31
    1950-01-01 1899-12-30 2124-12-31 2199-12-31 9999-12-31 20270403 03/04/2027 25/01/17 2027-04-03T23:00Z 1Y;1Y
    2Y;1Y -1Y;6M 1Y;""".split()  # noqa: SIM905
_NAMES = """EUR USD GBP eur CHF A CP_A BANK ACME BETA ACME;ACME ACME; NS_VM TARGET TARGET+ US,UK none weekends ACT/360
    30/360 ACT/ACT MF U nearest USD-SOFR EUR-ESTR EUR-EURIBOR-3M EUR-EURIBOR-0M EUR-EURIBOR-1D EUR-EURIBOR-9999Y OWN-6M
    yes no true false null long short call put cash physical both initial long_first long_last short_first arithmetic
    Bermudan American Backward Zero Fixed Floating CallOnly PostOnly Total standard all rates.EUR rates2.EUR fx.EUR
    credit.A equity.ACME market.* market.rates.*.curve market.credit.*.spread market.*.*.volatility *.*.*.*""".split()  # noqa: SIM905
_TEXTS = [
    *("", " ", "-", ".", "..", "/", "*", "~", "%", "\\", '"', "'", "[", "(", "{0}", "%s", "$1", "^.*$", "<<", "[key]"),
    *("=1+1", "#N/A", "<b>&amp;", "[/bold]", "a\nb", "a\tb", "a\0b", "\x1b[2J", "\x85", "\u2028", "\ufeff", "\u202e"),
    *("\u0130\u00df", "\U0001f4b6", "x" * 300, "9" * 400, "9" * 5000, "9" * 400 + "GB", "1MB"),
]
_SYNTAX = [
    *(bytes([byte]) for byte in b"\0\t\n\r\x1a \"#&'*,-09:;<=>[]{|}\x80\xe9\xff"),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xed\xa0\x80", b"\n---\n", b"&a ", b"*a ", b"!!", b"? ", b"<<: ", b'"\\ud800"'),
    *(b"<!--", b"<![CDATA[", b"&#0;", b"&x;", b"<!DOCTYPE a>", b"sep=;\n", b"99999999999"),
]
_TIME_LIKE = re.compile(r"[0-9]{4}-.*|[0-9]+[DWMY]")


def usually(rng):
    return rng.random() < 0.8


def edit_count(rng):
    return rng.choice([1, 1, 1, 2, 2, 3])


def any_value(rng):
    return rng.choice(rng.choice([_NUMBERS, _TIMES, _NAMES, _TEXTS, _TEXTS]))


def value_like(rng, old):
    """Usually of the kind of `old`, or only a digit away from it, as those get furthest into a reader."""
    digits = [k for k, character in enumerate(old) if character.isdigit()]
    if digits and rng.random() < 0.4:
        position = rng.choice(digits)
        return old[:position] + rng.choice("0123456789") + old[position + 1 :]
    kind = _TIMES if _TIME_LIKE.fullmatch(old) else _NUMBERS if re.match("[-0-9]", old) else _NAMES
    return rng.choice(kind) if usually(rng) else any_value(rng)


def rearrange(rng, items):
    """Delete, repeat or move an item of the list, in place."""
    if items:
        item = items.pop(rng.randrange(len(items)))
        for _ in range(rng.choice([0, 1, 2])):
            items.insert(rng.randint(0, len(items)), item)


def damaged(rng, content):
    """Bytes overwritten, deleted, repeated or put in, or the end cut off."""
    for _ in range(edit_count(rng)):
        start = rng.randint(0, len(content))
        end = start + rng.choice([0, 1, 1, 1, 1, 2, 8, 64, len(content)])
        noise = rng.randbytes(min(end - start, 8))
        patch = rng.choice([noise, noise, b"", content[start:end] * 2, rng.choice(_SYNTAX)])
        content = content[:start] + patch + content[end:]
    return content
