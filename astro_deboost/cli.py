"""The ``astro-deboost`` command."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import astropy.units as u

from astro_deboost._commands._outputs import reserve_outputs
from astro_deboost._commands._parser import make_parser
from astro_deboost._support._files import SharedFileError, inputs_protected
from astro_deboost._support._flags import DeboostWarning
from astro_deboost._support._threads import limited_to

__all__ = ["main"]

_EXPECTED = (
    ValueError,
    TypeError,
    u.UnitsError,
    OSError,
    ImportError,
    MemoryError,
    SharedFileError,
)
_FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 130, 141  # the last two as shells report those signals


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments, without the program's name. The default is this process's.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for an error, 2 for wrong usage, 130 if interrupted.
    """
    try:
        status = _dispatch(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_unprintable_output()
        return _PIPE_CLOSED
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        _say(f"error: {_explain(error)}")
        _drop_unprintable_output()
        return _FAILED
    return status


def _dispatch(argv: Sequence[str] | None) -> int:
    try:
        _run(make_parser().parse_args(argv))
    except SystemExit as stop:  # argparse has printed the help, the version or the fault
        return int(stop.code or 0)
    return 0


def _run(arguments: Namespace) -> None:
    if hasattr(sys.stdout, "reconfigure"):  # A name may hold letters that the terminal lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    with _warnings_as_lines(), inputs_protected(), limited_to(arguments.workers):
        reserve_outputs(arguments)
        arguments.command(arguments)


def _drop_unprintable_output() -> None:
    """Python flushes again on its way out, and would complain of a closed pipe or a full disk."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError) and not str(error):
        return "Out of memory. Work on a part of the catalogue, or on a smaller area."
    if isinstance(error, _EXPECTED):
        return str(error)
    return (
        f"unexpected {type(error).__name__}: {error}. This is a fault in astro_deboost: please "
        "report it, with what the command prints when PYTHONDEVMODE=1 is set."
    )


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    seen = set()

    def show(message: Warning | str, *details: object, **more: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DeboostWarning)
        warnings.showwarning = show
        yield


def _say(message: str) -> None:
    print("astro-deboost:", *message.split(), file=sys.stderr)
