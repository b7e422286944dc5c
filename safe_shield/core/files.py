"""Atomic writing, guarded reading, and the data files that ship with the package."""

import glob
import os
import secrets
import shutil
import sys
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from safe_shield.core.errors import DataError

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]
_MAX_TOML_BYTES = 1024**2
_MARKS = (
    (b"\xff\xfe\x00\x00", "utf-32"),
    (b"\x00\x00\xfe\xff", "utf-32"),
    (b"\xef\xbb\xbf", "utf-8-sig"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Yield a binary file that replaces `path` only once it is complete."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise DataError(f"{path} is a folder, a pipe or a device, and saving would replace it. Name a regular file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(target)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with ExitStack() as lock:
            with partial.open("xb") as file:
                if sys.platform != "win32":  # Windows itself refuses to delete a file that is open.
                    with suppress(OSError):
                        fcntl.flock(lock.enter_context(os.fdopen(os.dup(file.fileno()), "wb")), fcntl.LOCK_EX)
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, partial)
            partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _remove_abandoned(target: Path) -> None:
    """Delete what killed processes left of their writing to `target`. A living writer holds a lock on its file."""
    for partial in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            if sys.platform != "win32":
                with partial.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def write_texts(texts: dict[Path, str]) -> None:
    """Write several files. None is replaced until all are complete, and a failure leaves no new folder behind."""
    new_folders = sorted({folder for path in texts for folder in path.parents if not folder.exists()}, reverse=True)
    try:
        with ExitStack() as stack:
            for path, text in texts.items():
                file = stack.enter_context(atomic_write(path))
                file.write(text.encode())
                file.flush()
    except BaseException:
        for folder in new_folders:
            with suppress(OSError):
                folder.rmdir()
        raise


def check_file(path: PathLike, limit: int) -> Path:
    """Return `path` if it names a file that is neither empty nor larger than `limit` bytes."""
    file = Path(path)
    if not file.is_file():
        raise DataError(f"{file} is {'not a regular file' if file.exists() else 'missing'}. Check the path.")
    size = file.stat().st_size
    if size == 0:
        raise DataError(f"{file} is empty. Check that it was saved or copied completely.")
    if size > limit:
        raise DataError(f"{file} has {size / 2**20:,.0f} MiB, past the limit of {limit / 2**20:,.0f} MiB for its kind.")
    return file


def marked_encoding(head: bytes) -> str | None:
    """Return the Unicode encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def read_text(path: PathLike, limit: int) -> str:
    """Read a small Unicode text file, however an editor saved it."""
    raw = check_file(path, limit).read_bytes()
    try:
        return raw.decode(marked_encoding(raw[:4096]) or "utf-8").replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise DataError(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.") from None


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file."""
    try:
        return tomllib.loads(read_text(path, _MAX_TOML_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{path} is not valid TOML: {error}") from None


def shipped(folder: str) -> list[Path]:
    """List the TOML files of `envs` or `agents`: inside the package once installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "_shipped" / folder
    return sorted((installed if installed.is_dir() else package.parent / folder).glob("*.toml"))
