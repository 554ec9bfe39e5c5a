"""Reading bytes and text within limits, and writing files whole or not at all."""

import codecs
import hashlib
import os
import shutil
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..errors import InputError, InputWarning, LimitError, warn

MOST_BYTES = 256 << 20
_digests: ContextVar[list[str] | None] = ContextVar("digests", default=None)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def digests_of_reads() -> Iterator[list[str]]:
    """Collects a digest of each file that is read inside."""
    found: list[str] = []
    token = _digests.set(found)
    try:
        yield found
    finally:
        _digests.reset(token)


def read_bytes(path: Path) -> bytes:
    try:
        too_large = path.stat().st_size > MOST_BYTES
        with path.open("rb") as file:
            data = b"" if too_large else file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > MOST_BYTES:
        raise LimitError(
            f"{path.name} is over the limit of {MOST_BYTES >> 20} MiB; "
            "group identical policies with a count column, or build the portfolio in Python"
        )
    if (digests := _digests.get()) is not None:
        digests.append(hashlib.sha256(data).hexdigest())
    return data


def decode(data: bytes, name: str) -> str:
    """Text with "\\n" line ends. An encoding that had to be guessed gets a notice."""
    encoding = next((own for mark, own in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) / 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _guess(data, name)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{name} is not a text file; save it as CSV, TSV or xlsx")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _guess(data: bytes, name: str) -> str:
    """Detection is weak on a few short names, so Western European is taken if it reads well."""
    from charset_normalizer import from_bytes

    mostly = data[: 1 << 24].decode("utf-8", "ignore")
    if sum(not c.isascii() for c in mostly) > 4 * (min(len(data), 1 << 24) - len(mostly.encode())):
        warn(f"{name} has bytes that are not UTF-8; they are shown as \ufffd", InputWarning)
        return data.decode("utf-8", "replace")
    sample = b"\n".join([line for line in data[: 1 << 24].splitlines() if not line.isascii()][:500])
    western = sample.decode("cp1252", "replace")
    letters = [c for c in western if c.isalpha()]
    plausible = all(c.isascii() or c.isalpha() or c in "€£¥§°–—’‘“”…\xa0·®©" for c in western)
    runs = any(not any(map(str.isascii, western[i : i + 4])) for i in range(len(western) - 3))
    if plausible and not runs and sum(not c.isascii() for c in letters) <= len(letters) / 2:
        encoding = "cp1252"
    else:
        usual = "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 cp850 mac_roman"
        best = from_bytes(
            sample, cp_isolation=[*usual.split(), "cp932", "gb18030", "big5", "cp949"]
        ).best()
        if best is None:
            raise InputError(f"{name} is not text in a known encoding; save it as UTF-8")
        encoding = best.encoding
    warn(f"{name} is not UTF-8 and was read as {encoding}; check any accented names", InputWarning)
    return data.decode(encoding, "replace")


def write_whole(path: Path, text: str) -> None:
    path = path.resolve()
    spare = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        with spare.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, spare)
        spare.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if os.path.lexists(spare):
            spare.unlink()


def plain(name: object) -> str:
    """One line of text, with control characters shown as escapes."""
    text = str(name)
    if text.isprintable():
        return text
    hidden = {c for c in text if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp")}
    hidden -= {"\u200c", "\u200d"}  # joiners are part of ordinary spelling in some scripts
    return "".join(ascii(c)[1:-1] if c in hidden else c for c in text)


def spreadsheet_text(name: object) -> str:
    """Text that a spreadsheet will not take for a formula."""
    text = plain(name)
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") else text
