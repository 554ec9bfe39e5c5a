"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path

from ..errors import InputError

_LONGEST_STEM = 100  # characters, so that the spare file's name is within any system's limit


def write_whole(path: Path, text: str) -> None:
    path = path.resolve()
    spare = path.with_name(f".{path.name[:_LONGEST_STEM]}.{uuid.uuid4().hex[:8]}.tmp")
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
