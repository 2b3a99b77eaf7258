"""Units as headings, titles and cells write them. Money may be in any currency, and is never exchanged."""

import functools
import re
import unicodedata
from typing import Literal, NamedTuple

from ...framework.text import SECONDS, parse_number, quoted

Kind = Literal["power", "apparent", "energy", "ramp", "time", "money", "share", "ohm", "angle", "foreign"]

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_WORDS = {
    **{"kilowatt": "kw", "megawatt": "mw", "gigawatt": "gw", "watt": "w", "hour": "h", "hr": "h"},
    **{"minute": "min", "second": "s", "perunit": "pu", "percent": "%", "degree": "deg", "ohm": "ω"},
}
_CODES = (
    "aed afn all amd ang aoa ars aud azn bam bdt bgn bhd bif bnd bob brl btn bwp byn cad cdf chf clp cny cop crc cup "
    "cve czk djf dkk dop dzd egp etb eur fjd gbp gel ghs gmd gnf gtq hkd hnl htg huf idr ils inr iqd irr isk jmd jod "
    "jpy kes kgs khr krw kwd kzt lak lbp lkr lrd lsl lyd mad mdl mga mkd mmk mnt mop mur mvr mwk mxn myr mzn nad ngn "
    "nio nok npr nzd omr pen pgk php pkr pln pyg qar ron rsd rub rwf sar scr sdg sek sgd sle sos syp szl thb tjs tmt "
    "tnd top try ttd twd tzs uah ugx usd uyu uzs ves vnd wst xaf xcd xof xpf yer zar zmw"
)
_NAMES = (
    "dollar euro pound rupee rupiah won yen yuan rmb peso real reai naira taka baht dong ringgit rand franc krone "
    "krona lira rial riyal dinar dirham shilling birr cedi rs rp rm tk kr ksh fr tl zł kč ft lei r n 元 円 원 руб "
    "currency money mu cu"
)
_CURRENCIES = {*_CODES.split(), *_NAMES.split()}
_NO_MULTIPLES = ("mwst", "mn", "mr", "kn", "mall")  # German VAT is not a million of Samoa's WST
_CENTS_OF = {
    **{"eurocent": "EUR", "€ct": "EUR", "pence": "GBP", "p": "GBP", "paise": "INR", "rappen": "CHF"},
    **{"øre": "kr", "öre": "kr", "ore": "kr", "usc": "USD", "uscent": "USD"},
    **{"c€": "EUR", "snt": "EUR", "gr": "PLN", "gbx": "GBP"},
}
_CENTS = ("c", "ct", "cent", "¢", *_CENTS_OF)
_SAME = {
    **{code: code.upper() for code in _CODES.split()},
    **{"$": "$", "dollar": "$", "kr": "kr", "¥": "¥", "€": "EUR", "euro": "EUR"},
    **{"£": "GBP", "₹": "INR", "₩": "KRW", "zł": "PLN", "kč": "CZK"},
}
# Signs that stand for any of several currencies.
_FAMILIES = {"$": "USD AUD CAD NZD HKD SGD TWD MXN CLP COP ARS BRL", "kr": "SEK NOK DKK ISK", "¥": "JPY CNY"}
_PER = re.compile(r"/?(?:([kmg]?)wh?([23]?)|h2?)")
_AMOUNT = re.compile(r"([-+−]?)\s*([^\d.,+−-]*(?:(?<=[A-Za-z])\.)?)\s*([-+−]?[\d.,][\d.,'’\s]*(?:[eE][-+]?\d+)?)(.*)")


class Unit(NamedTuple):
    """`scale` turns a value into MW, MWh, MW an hour, seconds, a share, or money for each MW to the `order`."""

    kind: Kind
    scale: float = 1.0
    order: int | None = None  # of the cost term; None for a currency alone
    coin: float | None = None  # 0.01 for cents, and None where no currency is named
    currency: str = ""  # only those that can be told apart for sure


def _currency(word: str) -> tuple[float, str] | None:
    if word in _CENTS or word.removesuffix("s") in _CENTS:
        return 0.01, _CENTS_OF.get(word.removesuffix("s"), "")
    for prefix, size in (("", 1.0), ("k", 1e3), ("1000", 1e3), ("m", 1e6)):
        name = word.removeprefix(prefix)
        if prefix and word in _NO_MULTIPLES:
            return None
        symbol = name and unicodedata.category(name[-1]) == "Sc" and name[:-1] in _DOLLARS
        if word.startswith(prefix) and (symbol or name in _CURRENCIES or name.removesuffix("s") in _CURRENCIES):
            return size, _SAME.get(name, "")
    return None


_DOLLARS = ("", "us", "a", "au", "ca", "can", "c", "nz", "hk", "s", "nt", "r", "mx", "mex")


@functools.lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    text = unicodedata.normalize("NFKC", text[:80]).replace("GBp", "pence")
    if re.search(r"(?<![A-Za-z])mW", text):  # milli must never pass for mega
        return None
    word = re.sub(r"^in[\s_]+", "", text.strip().lower())
    word = re.sub(r"per[\s_-]?unit", "pu", word)
    word = re.sub(r"^(?!per[\s_])([^\s_/]+)[\s_]([km]wh)$", r"\1/\2", word)  # as in price_eur_kwh
    word = re.sub(r"[\s_^*·.()\[\]-]", "", re.sub(r"(?<![a-z])per(?![a-z])", "/", word))
    word = re.sub(f"({'|'.join(_WORDS)})s?", lambda found: _WORDS[found[1]], word)
    if found := re.fullmatch(r"([kmg]?)(w|va|wh|w/h|w/min)(?:e|el)?", word):
        kinds: dict[str, Kind] = {"w": "power", "va": "apparent", "wh": "energy"}
        return Unit(kinds.get(found[2], "ramp"), _PREFIXES[found[1]] * (60 if found[2] == "w/min" else 1))
    if word in SECONDS:
        return Unit("time", SECONDS[word])
    if word in ("pu", "%"):
        return Unit("share", 1.0 if word == "pu" else 0.01)
    if word in ("ω", "deg", "°") or re.fullmatch(r"[km]?var|kv", word):
        return Unit("ohm" if word == "ω" else "angle" if word in ("deg", "°") else "foreign")
    name, slash, rest = word.partition("/")
    money = _currency(name) if name else (None, "")
    if money is None or not word or not re.fullmatch(f"(?:{_PER.pattern})*", rest) or (slash and not rest):
        return None
    order, scale = 0, 1.0
    for part in _PER.finditer(rest):
        if part[1] is not None:
            order, scale = order + int(part[2] or 1), scale / _PREFIXES[part[1]] ** int(part[2] or 1)
    return Unit("money", float(f"{scale:.1g}"), order if slash else None, *money)


def same_currency(a: str, b: str) -> bool:
    return a == b or a in _FAMILIES.get(b, "").split() or b in _FAMILIES.get(a, "").split()


def parse_money(text: str, order: int, column: Unit | None, *, decimal_comma: bool = False) -> tuple[float, str]:
    """`10`, `$10` or `0.29 €/kWh` as the cost term of this order, and its currency if that can be told.

    What the cell does not say, its `column` may.
    """
    own: Unit | None = None
    number = text
    if (found := _AMOUNT.fullmatch(text[:200])) and (words := f"{found[2]}{found[4]}".strip()):
        number, own = found[1] + found[3], parse_unit(words)
        if own is None or own.kind != "money":
            raise ValueError(f"{quoted(text)} is not a number; its unit may be such as $/MWh or €/kWh")
    value = parse_number(number, decimal_comma=decimal_comma)
    if own and column and own.currency and column.currency and not same_currency(own.currency, column.currency):
        raise ValueError(f"{quoted(text)} is not in its column's currency; convert it")
    if per := next((unit for unit in (own, column) if unit and unit.order is not None), None):
        if per.order != order:
            wanted = "/h" if not order else "/MWh" if order == 1 else f"/MW^{order}h"
            raise ValueError(f"the unit of {quoted(text)} does not fit this term, which is in money{wanted}")
        value *= per.scale
    coin = next((unit.coin for unit in (own, column) if unit and unit.coin), 1.0)
    currency = next((unit.currency for unit in (own, column) if unit and unit.currency), "")
    return float(f"{value * coin:.15g}") if per or coin != 1 else value, currency


def has_own_unit(text: str) -> bool:
    return "/" in text or "per" in text.lower()
