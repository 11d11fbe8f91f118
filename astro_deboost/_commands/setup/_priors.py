"""Counts, spectral priors, populations, clustering and sizes, from settings."""

import operator
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.modeling import Model

from astro_deboost._commands.setup import _settings as read
from astro_deboost.io.text._decode import local_file
from astro_deboost.models._covariance import named, square_root
from astro_deboost.models._population import DetectionBandPrior, Population
from astro_deboost.models._structure import LogNormalSizes, PowerLawClustering
from astro_deboost.models.counts._analytic import (
    DoublePowerLawCounts,
    PolynomialCounts,
    PowerLawCounts,
    SchechterCounts,
)
from astro_deboost.models.counts._published import PUBLISHED, published_counts
from astro_deboost.models.counts._tabulated import SplineCounts, TabulatedCounts
from astro_deboost.models.spectra._index import (
    GaussianIndex,
    MultivariateGaussianIndex,
    SpectralPrior,
    TabulatedIndex,
    UniformIndex,
)
from astro_deboost.models.spectra._templates import Spectra

from ._settings import Keys, Setting
from ._spectra import LIBRARIES

_NUMBERS = read.list_of(read.number)
_N0_S0: Keys = {"n0": read.quantity("7180 / deg2", u.sr**-1), "s0": read.flux}
_AMPLITUDE = read.quantity("8 / (mJy deg2)", (u.Jy * u.sr) ** -1)
COUNTS_MODELS: dict[str, tuple[Callable[..., Any], Keys]] = {
    "power_law": (PowerLawCounts, {"amplitude": _AMPLITUDE, "s0": read.flux, "slope": read.number}),
    "schechter": (SchechterCounts, {**_N0_S0, "slope": read.number}),
    "double_power_law": (
        DoublePowerLawCounts,
        {**_N0_S0, "faint_slope": read.number, "bright_slope": read.number},
    ),
    "polynomial": (PolynomialCounts, {"coefficients": _NUMBERS, "s0": read.flux}),
    "spline": (SplineCounts, {"flux": read.list_of(read.flux), "dnds": read.list_of(_AMPLITUDE)}),
}
_INDEX_MODELS: dict[str, tuple[Callable[..., Any], Keys]] = {
    "uniform": (UniformIndex, {"low": read.number, "high": read.number}),
    "gaussian": (GaussianIndex, {"mean": read.number, "stddev": read.number}),
    "tabulated": (TabulatedIndex, {"alpha": _NUMBERS, "density": _NUMBERS}),
    "multivariate_gaussian": (
        MultivariateGaussianIndex,
        {"mean": _NUMBERS, "covariance": read.matrix},
    ),
}
_LIMITS: Keys = {"s_min": read.flux, "s_max": read.flux}
_POLYNOMIAL_KEYS: Keys = {"flux_range": read.list_of(read.flux), **_LIMITS}
_MORE_KEYS = "covariance", "flux_factor"
_NOT_COUNTS = SpectralPrior, PowerLawClustering, LogNormalSizes
_SAVED_KEYS: Keys = {"file": read.path, "key": read.text}
_TABLE_KEYS: Keys = {
    "file": read.path,
    "flux_column": read.name_or_position,
    "dnds_column": read.name_or_position,
    "flux_unit": read.text,
    "dnds_unit": read.text,
    "log_flux": read.boolean,
    "log_dnds": read.boolean,
    "euclidean": read.boolean,
    **_LIMITS,
    **read.READER_KEYS,
}


def counts(setting: Setting) -> Any:
    """One counts model, or the sum of a list of them."""
    return reduce(operator.add, map(_scaled_counts, setting.one_or_more()))


def index(setting: Setting) -> Any:
    """One spectral prior, or a list with one for each pair of bands."""
    priors = [_one_index(item) for item in setting.one_or_more()]
    return priors if isinstance(setting.value, list) else priors[0]


def populations(setting: Setting) -> list[Population]:
    keys: Keys = {"name": read.text, "counts": counts, "index": index, "reference": read.spectral}
    found = []
    for item in setting.one_or_more():
        with item.blamed():
            found.append(Population(**item.table({**keys, "variability": read.number}, keys)))
    return found


def clustering(setting: Setting) -> PowerLawClustering:
    keys: Keys = {"amplitude": read.number, "theta0": read.angle, "slope": read.number}
    return _given_or_saved(setting, PowerLawClustering, keys)


def sizes(setting: Setting) -> LogNormalSizes:
    return _given_or_saved(setting, LogNormalSizes, {"median": read.angle, "scatter": read.number})


def _given_or_saved(setting: Setting, model: type, keys: Keys) -> Any:
    if isinstance(setting.value, dict) and "file" not in setting.value:
        with setting.blamed():
            return model(**setting.table(keys, required=keys))
    is_named = isinstance(setting.value, str) and read.path(setting).exists()
    if not (is_named or isinstance(setting.value, dict)):
        setting.expected(f"a table in braces with {', '.join(keys)}, or an existing ASDF file")
    return _from_asdf(setting, f"a {model.__name__}", lambda node: isinstance(node, model))


def saved_prior(setting: Setting) -> Any:
    """A whole prior from an ASDF file."""

    def is_prior(node: Any) -> bool:
        is_mixture = isinstance(node, list) and all(isinstance(p, Population) for p in node)
        return bool(node) if is_mixture else isinstance(node, DetectionBandPrior)

    return _from_asdf(setting, "a DetectionBandPrior or a list of populations", is_prior)


def _scaled_counts(setting: Setting) -> Any:
    if isinstance(setting.value, str):
        is_file = isinstance(read.name_or_path(setting, PUBLISHED), Path)
        setting = setting.holding({"file" if is_file else "published": setting.value})
    parameters = [key for _, keys in COUNTS_MODELS.values() for key in keys]
    known = dict.fromkeys(
        ["published", "model", *_TABLE_KEYS, "key", *parameters, *_POLYNOMIAL_KEYS, *_MORE_KEYS]
    )
    kind = setting.which_key(("published", "model", "file"), known)
    unscaled = setting.holding({k: v for k, v in setting.value.items() if k != "flux_factor"})
    with setting.blamed():
        model = _one_counts(unscaled, kind)
        if "flux_factor" not in setting.value:
            return model
        if not hasattr(model, "scaled"):
            setting.fail("flux_factor applies only to this package's counts models.")
        return model.scaled(read.number(setting["flux_factor"]))


def _one_counts(setting: Setting, kind: str) -> Any:
    if kind == "model":
        return _counts_model(setting)
    if kind == "published":
        values = setting.table({"published": read.choice(*PUBLISHED), **_LIMITS})
        return published_counts(values.pop("published"), **values)
    if _is_asdf(read.path(setting["file"])):
        return _from_asdf(
            setting,
            "a counts model",
            lambda node: isinstance(node, Model) and not isinstance(node, _NOT_COUNTS),
        )
    if read.path(setting["file"]).suffix.lower() == ".toml":
        return _from_toml(setting)
    values = setting.table(_TABLE_KEYS)
    try:
        return TabulatedCounts.read(values.pop("file"), **values)
    except (ValueError, u.UnitsError) as error:
        if values:
            raise
        setting.fail(
            f"{str(error).rstrip('.')}. Options go in a table with the file, as in "
            '{file="counts.txt", flux_unit="Jy", dnds_unit="1/(Jy sr)"}.'
        )


def _counts_model(setting: Setting) -> Model:
    optional = _POLYNOMIAL_KEYS if setting.value["model"] == "polynomial" else _LIMITS
    plain = {key: value for key, value in setting.value.items() if key != "covariance"}
    model = _model(setting.holding(plain), COUNTS_MODELS, optional)
    if "covariance" in setting.value:
        keys = {"parameters": read.list_of(read.choice(*model.param_names)), "matrix": read.matrix}
        values = setting["covariance"].table(keys, required=keys)
        if len(set(values["parameters"])) < len(values["parameters"]):
            setting["covariance"]["parameters"].expected("a list that names each once")
        with setting["covariance"].blamed():
            square_root(covariance := named(values["matrix"], values["parameters"]))
        model.cov_matrix = covariance
    return model


def _from_toml(setting: Setting) -> Model:
    """One of the tables in a file that ``--fit-counts`` wrote."""
    file = setting.table(_SAVED_KEYS, required=["file"])["file"]
    tables = read.toml_file(file)
    names = [k for k, v in tables.value.items() if isinstance(v, dict) and "model" in v]
    return _counts_model(tables[_chosen(setting, file, names, "a table of counts")])


def _chosen(setting: Setting, file: Path, names: list[str], what: str) -> str:
    if not names:
        setting.fail(f"nothing at the top of {file} is {what}.")
    if "key" in setting.value:
        return read.choice(*names)(setting["key"])
    if len(names) > 1:
        setting.fail(f'{file} holds {", ".join(names)}: choose, as in {{file="...", key="..."}}.')
    return names[0]


def _one_index(setting: Setting) -> Any:
    if isinstance(setting.value, str):
        setting = setting.holding({"file": setting.value})
    if isinstance(setting.value, dict) and "model" in setting.value:
        name = read.choice(*_INDEX_MODELS, *LIBRARIES)(setting["model"])
        if name in LIBRARIES:
            with setting.blamed():
                return LIBRARIES[name](setting)
    parameters = [key for _, keys in _INDEX_MODELS.values() for key in keys]
    known = dict.fromkeys(["model", *parameters, *_SAVED_KEYS])
    if setting.which_key(("model", "file"), known) == "model":
        return _model(setting, _INDEX_MODELS, {})
    return _from_asdf(
        setting, "a spectral prior", lambda node: isinstance(node, SpectralPrior | Spectra)
    )


def _model(setting: Setting, models: dict[str, Any], optional: Keys) -> Any:
    make, keys = models[read.choice(*models)(setting["model"])]
    values = setting.table({"model": read.text, **keys, **optional}, required=keys)
    del values["model"]
    with setting.blamed():
        return make(**values)


def _is_asdf(file: Path) -> bool:
    with local_file(file).open("rb") as stream:
        return stream.read(5) == b"#ASDF"


def _from_asdf(setting: Setting, what: str, is_wanted: Callable[[Any], bool]) -> Any:
    if isinstance(setting.value, str):
        setting = setting.holding({"file": setting.value})
    values = setting.table(_SAVED_KEYS, required=["file"])
    file = values["file"]
    with setting.blamed():
        if not _is_asdf(file):
            raise ValueError(f"{file} is not an ASDF file, which {what} is read from.")
        found = {str(key): node for key, node in _read_tree(file).items() if is_wanted(node)}
    return found[_chosen(setting, file, list(found), what)]


def _read_tree(file: Path) -> dict[str, Any]:
    try:
        import asdf
    except ImportError:
        raise ImportError(
            f"Reading {file} needs asdf: install astro_deboost with its storage extra."
        ) from None
    import yaml

    try:
        with file.open("rb") as stream, asdf.open(stream, lazy_load=False, memmap=False) as content:
            return dict(content.tree)
    except (yaml.YAMLError, asdf.exceptions.ValidationError, EOFError) as error:
        raise ValueError(f"{file} is damaged: {error}") from None
