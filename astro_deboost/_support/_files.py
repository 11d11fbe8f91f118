"""Files are written whole or not at all, and a command never writes over what it reads."""

import gzip
import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import FrameType

from ._types import PathLike

# What a shell, a scheduler or a closed terminal sends. Ctrl-C is an exception already.
_ENDING_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU")
    if hasattr(signal, name)
]


class SharedFileError(Exception):
    """One file has two uses. It is no OSError, which a reader may take for a bad file."""


@dataclass
class _Uses:
    """The names of a command's files, by their identity."""

    opened: dict[Hashable, str] = field(default_factory=dict)
    reserved: dict[Hashable, str] = field(default_factory=dict)


_commands: list[_Uses] = []
_draft_folders: set[Path] = set()


@contextmanager
def inputs_protected() -> Iterator[None]:
    """Within the block, a file that is opened cannot be an output, nor an output be opened.

    Python reports every ``open``, so no reader has to declare its files.
    """
    _watch_opened_files()
    _commands.append(_Uses())
    try:
        yield
    finally:
        _commands.pop()


def reserve_output(path: PathLike, *, overwrite: bool) -> None:
    """Say, before any work, that the command will write this file."""
    key, reserved = _identity(check_writable(path, overwrite=overwrite)), _commands[-1].reserved
    if key in reserved:
        raise SharedFileError(
            f"The outputs {reserved[key]} and {path} are one file. Give each its own name."
        )
    reserved[key] = os.fspath(path)


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two names lead to one file, through any symbolic or hard link."""
    return _identity(Path(first).expanduser()) == _identity(Path(second).expanduser())


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Return the file that `path` stands for, or say why it cannot be written."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if os.path.lexists(target) and not target.is_file():
        raise OSError(f"Cannot write to {path}: it is not an ordinary file. Give a file name.")
    if _commands and (source := _commands[-1].opened.get(_identity(target))):
        raise _would_replace(path, source)
    if target.exists() and not overwrite:
        raise FileExistsError(
            f"{path} already exists. Choose another name, or replace it with overwrite=True "
            "(--overwrite on the command line)."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {target.parent} is read-only.")
    return target


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a path, not yet existing, whose file becomes `path` if the block ends normally."""
    target = check_writable(path, overwrite=overwrite)
    with draft_beside(path) as draft:
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())  # A network disk may say only now that it is full.
        check_writable(target, overwrite=overwrite)
        if target.exists():
            shutil.copymode(target, draft)
        replaced = _identity(target)
        draft.replace(target)
        for uses in _commands:  # The disk may give the old file's number to the next new one.
            uses.reserved.pop(replaced, None)


@contextmanager
def zipped_write(path: PathLike, *, overwrite: bool, level: int = 9) -> Iterator[Path]:
    """As `atomic_write`, but the file is then compressed if its name ends in ``.gz``."""
    with atomic_write(path, overwrite=overwrite) as draft:
        plain = draft.with_name("unpacked") if draft.suffix.lower() == ".gz" else draft
        yield plain
        if plain != draft:
            with plain.open("rb") as source, gzip.open(draft, "wb", level) as target:
                shutil.copyfileobj(source, target)


@contextmanager
def draft_beside(path: PathLike) -> Iterator[Path]:
    """Yield a path on the same disk, whose file is gone however the block or the process ends."""
    # A folder, so that the draft keeps its suffixes and gets the permissions of any new file.
    folder = Path(path).expanduser().resolve().with_name(f".partial-{secrets.token_hex(8)}")
    with _drafts_removed_on_signal():
        try:
            _draft_folders.add(folder)
            folder.mkdir(mode=0o700)
            yield folder / Path(path).name
        except FileExistsError:
            raise
        except OSError as error:
            failure = type(error)(
                f"Cannot write {path}: {error.strerror or error}. Nothing was written. If the "
                "disk is full, free some space or choose another folder."
            )
            failure.errno = error.errno
            raise failure from error
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            _draft_folders.discard(folder)


@contextmanager
def _drafts_removed_on_signal() -> Iterator[None]:
    """A signal that the program handles or ignores, as under nohup, is left to it."""
    may_handle = threading.current_thread() is threading.main_thread()
    taken = [n for n in _ENDING_SIGNALS if may_handle and signal.getsignal(n) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, _remove_drafts_and_end)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _remove_drafts_and_end(number: int, frame: FrameType | None) -> None:
    for folder in list(_draft_folders):
        shutil.rmtree(folder, ignore_errors=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # The first process of a container survives its own signals.


@cache  # A hook cannot be removed, so it is added once.
def _watch_opened_files() -> None:
    def note(event: str, arguments: tuple[object, ...]) -> None:
        if event == "open" and _commands and isinstance(arguments[0], str | bytes | os.PathLike):
            file, uses = Path(os.fsdecode(arguments[0])), _commands[-1]
            with suppress(OSError):  # which is for the open itself to report
                if file.is_file():
                    uses.opened.setdefault(key := _identity(file), str(file))
                    if key in uses.reserved:
                        raise _would_replace(uses.reserved[key], str(file))

    sys.addaudithook(note)


def _identity(path: Path) -> Hashable:
    """What all the names of a file share. Some network disks number no files."""
    if path.exists() and (status := path.stat()).st_ino:
        return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def _would_replace(output: PathLike, source: str) -> SharedFileError:
    return SharedFileError(
        f"The output {output} would replace {source}, which this command uses. Inputs are never "
        "overwritten, even with --overwrite: give the output another name."
    )
