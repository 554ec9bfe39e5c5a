"""Writing a file whole or not at all."""

import csv
import io
import itertools
import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError

_LONGEST_STEM = 100  # characters, so that the spare file's name is within any system's limit


class HeldOpen(InputError):
    """Windows lets no file be replaced while another program has it open."""


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def csv_bytes(text: str) -> bytes:
    """Excel reads UTF-8 as such only after a byte order mark. Plain ASCII needs none."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def write_whole(path: Path, content: bytes) -> None:
    path = path.resolve()
    spare = path.with_name(f".{path.name[:_LONGEST_STEM]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        with spare.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, spare)
        try:
            spare.replace(path)
        except PermissionError:
            cause = "it is open in another program, such as Excel, or is read-only"
            raise HeldOpen(f"cannot write {path}: {cause}") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if os.path.lexists(spare):
            spare.chmod(0o600)  # Windows deletes no read-only file
            spare.unlink()


def write_results(path: Path, content: bytes) -> None:
    """If the file is held open, they go to a new one beside it, which the error names."""
    try:
        write_whole(path, content)
    except HeldOpen as error:
        names = (path.with_stem(f"{path.stem} ({number})") for number in itertools.count(2))
        other = next(own for own in names if not os.path.lexists(own))
        write_whole(other, content)
        raise InputError(f"{error}. The results are in {other.name} instead") from None
