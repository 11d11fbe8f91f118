"""The library's errors and warnings, with a flag wherever they name a keyword."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import astropy.units as u

# These are plain words too, and so are keywords only in certain places in a sentence.
_WORDS = "beam|noise|background|unit|spectral|temperature|threshold|hdu"
_KEYWORDS = (
    r"(?<![\w/.'-])(?P<key>pixel_scale|primary_beam|noise_power)(?![\w/-]|\.\w)=?",
    rf"\b(?P<key>{_WORDS})=(?:'(?P<value>[\w-]+)')?",
    rf"(?P<before>^|\b(?:[Gg]ive|with|Leave|but|in) )(?P<key>{_WORDS})"
    r"(?=[.:,]| (?:is|must|out|to|as)\b)",
)
_PYTHON_ONLY = {
    r"Give the unit, multiply .*? u\.beam,": "Give unit,",
    r"as a StdDevUncertainty, .*? with its unit": "as a file with rms, var or ivar in its name",
    r"as \(ell, power\), with a unit such as u\.uK\*\*2": "as a file, with a unit such as uK2",
    r"primary_beam=\(gain, '(\w+)'\)": r"primary_beam FILE,\1",
    r"Give its noise\.": "Give noise.",
    r"give the map's pixel_scale": "give pixel_scale",
}


def with_flags(message: str) -> str:
    def as_flag(match: re.Match[str]) -> str:
        parts = match.groupdict()
        flag = "--flux-unit" if parts["key"] == "unit" else "--" + parts["key"].replace("_", "-")
        return " ".join(filter(None, [(parts.get("before") or "") + flag, parts.get("value")]))

    for python, general in _PYTHON_ONLY.items():
        message = re.sub(python, general, message)
    for pattern in _KEYWORDS:
        message = re.sub(pattern, as_flag, message)
    return message


@contextmanager
def keywords_as_flags() -> Iterator[None]:
    show = warnings.showwarning

    def show_with_flags(message: Warning | str, *details: Any, **more: Any) -> None:
        show(with_flags(str(message)), *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show_with_flags
        try:
            yield
        except (ValueError, TypeError, u.UnitsError) as error:
            raise ValueError(with_flags(str(error))) from error
