"""The file of fitted counts, which ``--counts`` and a survey file read back."""

import json
from argparse import Namespace
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._files import atomic_write, reserve_output
from astro_deboost._support._types import CountsLike
from astro_deboost.models._describe import arguments_of
from astro_deboost.models.counts._analytic import PolynomialCounts

from .setup._priors import COUNTS_MODELS
from .setup._settings import Setting

#: The models that are fitted as they are. A polynomial runs wild where there are no data.
FORMS = {form: name for name, (form, _) in COUNTS_MODELS.items() if form is not PolynomialCounts}
_HEADER = "# Counts fitted by astro-deboost. Use them with the same clustering and sizes, if any."


def reserve_counts_file(arguments: Namespace) -> str | None:
    """Its name, once it is known that it can be written; or None without ``--fit-counts``."""
    if (name := arguments.fit_counts) is None:
        return None
    if not name:
        output = Path(arguments.output or "fitted")
        name = str(output.with_name(f"{Path(output.name.removesuffix('.gz')).stem}_counts.toml"))
    if (suffix := Path(name).suffix.lower()) not in (".toml", ".asdf"):
        Setting(name, "--fit-counts").expected("a name that ends in .toml or .asdf")
    if suffix == ".asdf" and not (find_spec("asdf") and find_spec("asdf_astropy")):
        raise ImportError(
            f"Writing {name} needs asdf: install astro_deboost with its storage extra, or give "
            "--fit-counts a .toml file."
        )
    reserve_output(name, overwrite=arguments.overwrite)
    return name


def write_counts(counts: Mapping[str, CountsLike], path: str, *, overwrite: bool) -> None:
    """Each band's counts, under its name."""
    with atomic_write(path, overwrite=overwrite) as draft:
        if draft.suffix.lower() == ".asdf":
            import asdf

            asdf.AsdfFile(dict(counts)).write_to(draft)
        else:
            tables = (_table(name, model) for name, model in counts.items())
            draft.write_text("\n".join([_HEADER, *tables]), "utf-8")


def _table(name: str, model: CountsLike) -> str:
    keys = {"model": FORMS[type(model)], **arguments_of(model)}
    if np.isinf(model.s_max):
        del keys["s_max"]
    rows = "".join(f"    {_value(row)},\n" for row in model.cov_matrix.cov_matrix)
    lines = [f"[{_value(name)}]", *(f"{key} = {_value(value)}" for key, value in keys.items())]
    lines += [f"covariance.parameters = {_value(list(model.cov_matrix.param_names))}"]
    return "\n".join([*lines, f"covariance.matrix = [\n{rows}]\n"])


def _value(value: Any) -> str:
    if isinstance(value, list) or np.ndim(value):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, u.Quantity) and value.unit != u.one:
        value = f"{float(value.value)!r} {value.unit}".replace(" 1 /", " /")
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(float(value))
