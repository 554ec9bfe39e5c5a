"""What may stand beside a number: a currency, a multiplier such as "m", or a percent sign."""

import re

_CODES = (
    "AED ARS AUD BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY KES "
    "KRW MXN MYR NGN NOK NZD PHP PLN RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR"
)
_DOLLARS = "ARS AUD BRL CAD CLP COP HKD MXN NZD SGD TWD USD"
_SIGNS = {
    **{"€": "EUR", "£": "GBP", "¥": "CNY JPY", "$": _DOLLARS, "₹": "INR", "₩": "KRW", "₽": "RUB"},
    **{"US$": "USD", "A$": "AUD", "C$": "CAD", "HK$": "HKD", "NZ$": "NZD", "R$": "BRL"},
    **{"kr.": "DKK ISK NOK SEK", "kr": "DKK ISK NOK SEK", "zł": "PLN", "Kč": "CZK", "Fr.": "CHF"},
}
_CURRENCIES = {
    sign.casefold(): frozenset(codes.split())
    for sign, codes in (_SIGNS | {code: code for code in _CODES.split()}).items()
}
_POWERS = {
    **dict.fromkeys(["k", "tsd", "tsd.", "thousand", "thousands"], 3),
    **dict.fromkeys(["m", "mn", "mm", "mio", "mio.", "mln", "million", "millions"], 6),
    **dict.fromkeys(["b", "bn", "mrd", "mrd.", "billion", "billions"], 9),
}


def _any_of(words: list[str]) -> str:
    return "|".join(map(re.escape, sorted(words, key=len, reverse=True)))


CURRENCY, MULTIPLIER = _any_of(list(_CURRENCIES)), _any_of(list(_POWERS))
"""Patterns, to be matched without regard to case."""

_LETTER = r"[^\W\d_]"
# A code counts only in capitals, since "try" and "cop" are words too.
_IN_HEADING = re.compile(
    rf"(?<!{_LETTER})({_any_of([own for own in _SIGNS if '$' in own] + _CODES.split())})"
    rf"(?![A-Z])|([€£¥$₹₩₽])"
)
_IN_BRACKETS = re.compile(
    rf"[(\[]\s*(?:in )?(?:{CURRENCY})?\s?({MULTIPLIER}|'?000s?)\s?(?:{CURRENCY})?\s*[)\]]", re.I
)


def codes_of(currency: str) -> frozenset[str]:
    """The currencies that a sign or a code can stand for."""
    return _CURRENCIES[currency.casefold()]


def power_of(multiplier: str) -> int:
    return _POWERS[multiplier.casefold()]


def currency_in(text: str) -> str:
    """The first that a heading or a workbook's number format names, or empty text."""
    found = _IN_HEADING.search(text)
    return (found[1] or found[2]) if found else ""


def power_in(heading: str) -> int | None:
    """For a heading such as "Fire (€m)". None if it states no unit."""
    if found := _IN_BRACKETS.search(heading):
        return 3 if "000" in found[1] else power_of(found[1])
    return 0 if currency_in(heading) else None
