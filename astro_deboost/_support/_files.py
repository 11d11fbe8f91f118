"""Guards for the disk and for memory."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ._types import PathLike

_CGROUP_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)
_ASSUMED_MEMORY = 16 * 10**9  # where the system does not say, as on Windows


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Return the file that `path` stands for, or say why it cannot be written."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write to {path}: it is not an ordinary file. Give a file name.")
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
    # A folder, so that the draft keeps its suffixes and gets the permissions of any new file.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
        draft = Path(folder) / Path(path).name
        yield draft
        check_writable(target, overwrite=overwrite)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `what` would take more than half of the memory."""
    total = _total_memory()
    if n_bytes > total / 2:
        raise MemoryError(
            f"{what[:1].upper()}{what[1:]} would take {n_bytes / 1e9:,.1f} GB, more than half of "
            f"this machine's {total / 1e9:,.1f} GB. {remedy[:1].upper()}{remedy[1:].rstrip('.')}."
        )


def _total_memory() -> int:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # "max" stands for no limit
            limits.append(int(path.read_text()))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)
