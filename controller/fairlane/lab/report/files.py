"""Writes results to files without losing them."""

from __future__ import annotations

import tempfile
from pathlib import Path

from fairlane.model.errors import FairlaneError, InputError


def check_writable(path: Path) -> None:
    """Refuse a path before the run rather than after it. Changes nothing."""
    try:
        if path.is_dir():
            raise InputError("is a folder; give a file's name", str(path))
        if path.is_file():
            path.open("ab").close()
        elif not path.exists():
            tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", str(path)) from None


def save(path: Path, text: str) -> None:
    """If the path fails, the text goes to a temporary file that the error names."""
    content = text.encode(errors="replace")
    try:
        path.write_bytes(content)
    except OSError as error:
        problem = f"cannot write {path}: {error.strerror}"
        try:
            with tempfile.NamedTemporaryFile(
                prefix="fairlane-", suffix=path.suffix, delete=False
            ) as spare:
                spare.write(content)
        except OSError:
            raise FairlaneError(problem) from None
        raise FairlaneError(f"{problem}; saved as {spare.name} instead") from None
