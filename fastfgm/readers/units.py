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
_THOUSANDS = r"['’]?000['’]?s?"  # As in "£'000" and "$000s".
_SCALE = rf"{MULTIPLIER}|{_THOUSANDS}"
_SIGN_OR_CODE = rf"(?-i:{_any_of([*_SIGNS, *_CODES.split()])})"
_WORD_START, _WORD_END = r"(?<![^\W_])", r"(?![^\W_])"
_MULTIPLIERS_IN_HEADINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"[(\[]\s*(?:in )?(?:{CURRENCY})?\s?(?:in )?({_SCALE})\s?(?:{CURRENCY})?\s*[)\]]",
        rf"{_SIGN_OR_CODE}[ _]?({_SCALE}){_WORD_END}",
        rf"{_WORD_START}(k|t|m|mio|mrd)[ _]?{_SIGN_OR_CODE}{_WORD_END}",
        rf"{_WORD_START}(?:in[ _])?(thousands?|[mb]illions?|mn|bn|mio|mrd|tsd){_WORD_END}",
        r"(?<![\d,.])(['’]000s?|000['’]?s)\b",
    )
]
_BARE_LETTER = re.compile(r"[ _]([km])$")
_FRACTIONS_IN_HEADINGS = {
    # After a number, as in "99.5% quantile", the sign says nothing of the column's own unit.
    re.compile(rf"(?<!\d)(?<!\d )%|{_WORD_START}(per ?cent(age)?|pct){_WORD_END}", re.I): -2,
    re.compile(r"‰|per[ _]?(mille?|thousand|1,?000)(?![\w,])", re.I): -3,
    re.compile(rf"{_WORD_START}(bps?|[Bb]asis points){_WORD_END}"): -4,
}
_NO_SCALE = {"1", "one", "ones", "unit", "units"}
_OTHER_UNITS = {"#", "-", "no", "no.", "number", "count", "text", "year", "years", "p.a."}
_OTHER_UNITS |= {"per year", "1/year", "ratio", "fraction", "decimal", "amount", "unit", "units"}

PERCENT_POWER = -2


def codes_of(currency: str) -> frozenset[str]:
    """The currencies that a sign or a code can stand for."""
    return _CURRENCIES[currency.casefold()]


def power_of(multiplier: str) -> int:
    return _POWERS[multiplier.casefold()]


def currency_in(text: str) -> str:
    """The first that a heading or a workbook's number format names, or empty text."""
    found = _IN_HEADING.search(text)
    return (found[1] or found[2]) if found else ""


def _scale_in(heading: str, takes_bare_letter: bool) -> tuple[int, re.Match[str]] | None:
    for pattern, power in _FRACTIONS_IN_HEADINGS.items():
        if found := pattern.search(heading):
            return power, found
    for pattern in _MULTIPLIERS_IN_HEADINGS + [_BARE_LETTER] * takes_bare_letter:
        if found := pattern.search(heading):
            is_thousands = "000" in found[1] or found[1] in "tT"  # TEUR is a thousand euros.
            return 3 if is_thousands else power_of(found[1]), found
    return None


def power_in(heading: str, takes_bare_letter: bool = False) -> int | None:
    """The power of ten of a heading's unit: 6 for "Fire (€m)", and -2 for "PD %".

    It is 0 for a currency alone, and None if the heading states no unit. The last letter of
    "limit_m" counts only if asked for, since in the name of a risk it may mean anything.
    """
    found = _scale_in(heading, takes_bare_letter)
    return found[0] if found else 0 if currency_in(heading) else None


def without_unit(heading: str) -> str:
    """As "Limit" is of "Limit ($m)"."""
    if found := _scale_in(heading, takes_bare_letter=True):
        heading = heading[: found[1].start()] + heading[found[1].end() :]
    heading = _IN_HEADING.sub("", heading)
    return re.sub(r"[(\[]\s*(in)?\s*[)\]]|[ _]in[ _]*$", "", heading).strip(" _,/")


def power_of_unit(unit: str) -> int | None:
    """As `power_in`, for text that is nothing but a unit, such as "k" or "in $m"."""
    text = unit.strip(" ()[]")
    if text.casefold() in _NO_SCALE:
        return 0
    for heading in f"({text})", text:
        if without_unit(heading).casefold() in ("", "in"):
            return power_in(heading) if text else None
    return None


def is_unit(text: str) -> bool:
    """Whether it could stand in a row of units, as "$m" and "per year" could."""
    return text.strip(" ()[]").casefold() in _OTHER_UNITS or power_of_unit(text) is not None


def name_of_power(power: int) -> str:
    names = {-4: "basis points", -3: "per mille", -2: "percent", 0: "ones", 3: "thousands"}
    return (names | {6: "millions", 9: "billions"}).get(power, f"units of 1e{power}")
