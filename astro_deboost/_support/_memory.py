"""How much more memory this process can take, and the refusal of work that needs more."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# For versions 2 and 1: the file of the limit, and the use that cannot be reclaimed.
_CGROUP_FILES = {
    "": ("memory.max", "anon"),
    "memory": ("memory.limit_in_bytes", "total_rss"),
}
_ASSUMED_MEMORY = 16 * 10**9  # where the system does not say, as on Windows


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if `what`, at its peak, would take more than is available."""
    available, where = available_memory()
    if n_bytes > available:
        raise MemoryError(
            f"{what[:1].upper()}{what[1:]} would take {n_bytes / 1e9:,.2f} GB, and "
            f"{available / 1e9:,.2f} GB is free {where}. {remedy[:1].upper()}{remedy[1:]}."
        )


def available_memory() -> tuple[int, str]:
    """The bytes left under the tightest limit, and words that name it."""
    room, where = min([(_on_machine(), "on this machine"), *_in_cgroups(), *_under_rlimits()])
    return max(room, 0), where


def _on_machine() -> int:
    sizes = _sizes(_PROC / "meminfo")
    if "MemAvailable" in sizes:
        return min(sizes["MemAvailable"] + sizes.get("SwapFree", 0), sizes["MemTotal"])
    with suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return _ASSUMED_MEMORY


def cgroup_folders(controller: str) -> list[Path]:
    """A container's limit is at the root, and a batch job's in the process's group or above it.

    Version 2 has one tree, whose controller is "".
    """
    groups = re.findall(r"^\d+:([^:]*):/(.*)$", read_if_there(_PROC / "self/cgroup"), re.MULTILINE)
    own = Path(next((path for names, path in groups if controller in names.split(",")), ""))
    return [_CGROUPS / controller / group for group in (own, *own.parents)]


def _in_cgroups() -> Iterator[tuple[int, str]]:
    for controller, (limit_file, used) in _CGROUP_FILES.items():
        for folder in cgroup_folders(controller):
            if (limit := read_if_there(folder / limit_file).strip()).isdecimal():  # or else "max"
                taken = _sizes(folder / "memory.stat").get(used, 0)
                yield int(limit) - taken, "in this container or job"


def _under_rlimits() -> Iterator[tuple[int, str]]:
    if sys.platform == "win32":
        return
    import resource

    for kind, used, flag in (
        (resource.RLIMIT_AS, "VmSize", "-v"),
        (resource.RLIMIT_DATA, "VmData", "-d"),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - _sizes(_PROC / "self/status").get(used, 0), f"under ulimit {flag}"


def _sizes(file: Path) -> dict[str, int]:
    """The bytes in lines such as ``MemTotal: 8 kB`` and ``anon 4096``."""
    lines = re.findall(r"^(\w+):?[ \t]+(\d+)( kB)?$", read_if_there(file), re.MULTILINE)
    return {name: int(number) * (1024 if kilo else 1) for name, number, kilo in lines}


def read_if_there(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
