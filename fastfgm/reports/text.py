"""A user's names and messages, made safe to show."""

import unicodedata

_HIDDEN_CATEGORIES = "Cc", "Cf", "Cs", "Zl", "Zp"  # controls, formats, surrogates and separators
_JOINERS = {"\u200c", "\u200d"}  # these are part of ordinary spelling in some scripts


def plain(name: object) -> str:
    """One line of text, with control characters shown as escapes."""
    text = str(name)
    if text.isprintable():
        return text
    hidden = {c for c in text if unicodedata.category(c) in _HIDDEN_CATEGORIES} - _JOINERS
    return "".join(ascii(c)[1:-1] if c in hidden else c for c in text)


def spreadsheet_text(name: object) -> str:
    """Text that a spreadsheet will not take for a formula."""
    text = plain(name)
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") else text
