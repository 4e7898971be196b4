"""Writing files so that a crash or a full disk never damages what was there."""

import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import BaseFileLock, FileLock, Timeout

from fastchill.errors import InputError, StorageError
from fastchill.support.types import PathLike


@contextmanager
def explained(path: PathLike) -> Iterator[None]:
    """Turn a failure to write ``path`` into an error that says what to do."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, close programs that "
            "have it open, or choose a folder that exists and is writable. "
            "Whatever was saved there before is intact."
        ) from error


def _aside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")


def check_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Fail now, not after a long run, if ``path`` cannot be written or is one of the ``inputs``."""
    target = Path(os.path.realpath(path))
    for source in inputs:
        origin = Path(os.path.realpath(source))
        is_linked = target.exists() and origin.exists() and target.samefile(origin)
        if is_linked or target.is_relative_to(origin):
            raise InputError(f"{path} would overwrite {source}; choose another name.")
    if target.is_dir():
        raise StorageError(f"Cannot write {path}: it is a folder. Give a file name.")
    probe = _aside(target)
    with explained(path):
        try:
            probe.write_bytes(b"\0")
        finally:
            with suppress(OSError):
                probe.unlink()


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """`check_writable` for each of the ``outputs``, which must also differ from one another."""
    taken = list(inputs)
    for output in outputs:
        check_writable(output, taken)
        taken.append(output)


def output_folder(path: PathLike) -> Path:
    """The folder ``path``, made if need be, and writable."""
    with explained(path):
        Path(path).mkdir(parents=True, exist_ok=True)
    check_writable(Path(path) / "probe")
    return Path(path)


@contextmanager
def replacing(path: PathLike, aside: Path | None = None) -> Iterator[BinaryIO]:
    """A new file that takes ``path``'s place only once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    aside = aside or _aside(target)
    with explained(path):
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        try:
            with open(aside, "w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(aside, target)
        finally:
            with suppress(OSError):
                aside.unlink()
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8, whole or not at all."""
    with replacing(path) as file:
        file.write(text.encode())


def stamp(path: PathLike) -> str:
    """What changes when a file does, or any file in a folder. Empty if there is none."""
    with suppress(OSError):
        if os.path.isdir(path):
            each = sorted(stamp(own) for own in Path(path).rglob("*") if not own.is_dir())
            return hashlib.sha256(" ".join(each).encode()).hexdigest()
        found = os.stat(path)
        return f"{found.st_size}-{found.st_mtime_ns}-{found.st_ctime_ns}-{found.st_ino}"
    return ""


def read_bytes(path: PathLike, largest: int) -> bytes:
    """A file of up to ``largest`` bytes."""
    try:
        with open(path, "rb") as file:
            data = file.read(largest + 1)
    except (OSError, TypeError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {cause}. Check the path.") from None
    if len(data) > largest:
        raise InputError(f"{path} is larger than the limit of {largest:,} bytes. Check the path.")
    return data


def acquired(lock: Path, when_taken: InputError) -> BaseFileLock:
    """The lock at that path, held. The system drops it when its holder dies, however that is."""
    held = FileLock(lock)
    with explained(lock.parent):
        try:
            held.acquire(blocking=False)
        except Timeout:
            raise when_taken from None
    return held
