"""Reading a file's bytes within limits, and its text in whatever encoding it has."""

import codecs
import gzip
import hashlib
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

from ..errors import InputError, InputWarning, LimitError, warn

T = TypeVar("T")

MOST_BYTES = 256 << 20
"""A table takes some ten times its file's size in memory."""

_GZIP_START = b"\x1f\x8b"
_UTF16_SAMPLE = 400  # bytes; Latin text in UTF-16 has a zero in every second one
_GUESS_BYTES, _GUESS_LINES = 16 << 20, 500  # looked at, and lines with accents that are kept
_MOSTLY_UTF8 = 4  # good characters past ASCII for each bad byte, for a file to be UTF-8 with damage
_FOREIGN_RUN = 4  # letters past ASCII in a row, which no Western European word has
_WESTERN_SIGNS = "€£¥§°–—’‘“”…\xa0·®©"
_ENCODINGS = [
    *(f"cp{page}" for page in range(1250, 1258)),
    *("cp850", "mac_roman", "cp932", "gb18030", "big5", "cp949"),
]
"""Those that spreadsheets on Windows and the Mac write."""

_digests: ContextVar[list[str] | None] = ContextVar("digests", default=None)
_paths: ContextVar[list[Path] | None] = ContextVar("paths", default=None)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def _collected(variable: ContextVar[list[T] | None]) -> Iterator[list[T]]:
    found: list[T] = []
    token = variable.set(found)
    try:
        yield found
    finally:
        variable.reset(token)


def digests_of_reads() -> AbstractContextManager[list[str]]:
    """Collects a digest of each file that is read inside."""
    return _collected(_digests)


def paths_of_reads() -> AbstractContextManager[list[Path]]:
    return _collected(_paths)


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
    if (paths := _paths.get()) is not None:
        paths.append(path)
    return _unzipped(data, path.name) if data.startswith(_GZIP_START) else data


def _unzipped(data: bytes, name: str) -> bytes:
    try:
        with gzip.open(io.BytesIO(data)) as file:
            data = file.read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is not a whole gzip file: {error}") from None
    if len(data) > MOST_BYTES:
        raise LimitError(f"{name} unpacks to over the limit of {MOST_BYTES >> 20} MiB")
    return data


def decode(data: bytes, name: str) -> str:
    """Text with "\\n" line ends. An encoding that had to be guessed gets a notice."""
    encoding = next((own for mark, own in _MARKS.items() if data.startswith(mark)), "utf-8")
    start = data[:_UTF16_SAMPLE]
    if encoding == "utf-8" and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _guess(data, name)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{name} is not a text file; save it as CSV, TSV or xlsx")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _is_damaged_utf8(data: bytes) -> bool:
    good = data.decode("utf-8", "ignore")
    return sum(not c.isascii() for c in good) > _MOSTLY_UTF8 * (len(data) - len(good.encode()))


def _reads_as_western(sample: bytes) -> bool:
    text = sample.decode("cp1252", "replace")
    letters = [c for c in text if c.isalpha()]
    return (
        all(c.isascii() or c.isalpha() or c in _WESTERN_SIGNS for c in text)
        and not re.search(rf"[^\x00-\x7f]{{{_FOREIGN_RUN}}}", text)
        and sum(not c.isascii() for c in letters) <= len(letters) / 2
    )


def _guess(data: bytes, name: str) -> str:
    """Detection is weak on a few short names, so Western European is taken if it reads well."""
    from charset_normalizer import from_bytes

    if _is_damaged_utf8(data[:_GUESS_BYTES]):
        warn(f"{name} has bytes that are not UTF-8; they are shown as \ufffd", InputWarning)
        return data.decode("utf-8", "replace")
    lines = [line for line in data[:_GUESS_BYTES].splitlines() if not line.isascii()]
    sample, encoding = b"\n".join(lines[:_GUESS_LINES]), "cp1252"
    if not _reads_as_western(sample):
        if (best := from_bytes(sample, cp_isolation=_ENCODINGS).best()) is None:
            raise InputError(f"{name} is not text in a known encoding; save it as UTF-8")
        encoding = best.encoding
    warn(f"{name} is not UTF-8 and was read as {encoding}; check any accented names", InputWarning)
    return data.decode(encoding, "replace")
