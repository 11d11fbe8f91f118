"""Keywords that Python, the survey file and the command line share, as fields of a dataclass."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any


@dataclass(frozen=True)
class Option:
    """``form`` is how a survey file writes the value: a reader's name, or the words allowed.

    With ``help`` it is also a flag of the command line, whose value is shown as ``metavar``.
    """

    form: str | tuple[str, ...]
    metavar: str = ""
    help: str = ""


def option(
    form: str | tuple[str, ...], metavar: str = "", help: str = "", *, default: object = MISSING
) -> Any:
    """A dataclass's field that is an `Option` too."""
    return field(default=default, metadata={"option": Option(form, metavar, help)})


def options_of(cls: type) -> dict[str, Option]:
    return {item.name: item.metadata["option"] for item in fields(cls) if item.metadata}


def check_choices(cls: type, values: Mapping[str, object]) -> None:
    """Refuse a word that its option does not allow."""
    for name, known in options_of(cls).items():
        if isinstance(known.form, tuple) and values[name] not in (None, *known.form):
            *others, last = map(repr, known.form)
            raise ValueError(f"{name} must be {', '.join(others)} or {last}, not {values[name]!r}.")
