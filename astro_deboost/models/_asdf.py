"""ASDF storage, found by asdf through the ``asdf.extensions`` entry point.

A node holds the format version, the arguments of the constructor, and for a model what else the
user can set. A change that an older release would misread needs a higher `FORMAT_VERSION`, and
every earlier version stays readable. A node has the lowest version that describes it.
"""

from collections.abc import Mapping
from itertools import starmap
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import Metadata
from astro_deboost.models.counts._algebra import CountsSum, ModifiedCounts
from astro_deboost.models.counts._analytic import (
    DoublePowerLawCounts,
    PolynomialCounts,
    PowerLawCounts,
    SchechterCounts,
)
from astro_deboost.models.counts._published import reclaim_published
from astro_deboost.models.counts._tabulated import SplineCounts, TabulatedCounts
from astro_deboost.models.spectra._index import (
    FluxDependentIndex,
    GaussianIndex,
    MultivariateGaussianIndex,
    TabulatedIndex,
    UniformIndex,
)
from astro_deboost.models.spectra._templates import GreybodySpectra, TemplateSpectra

from ._claims import set_covariance
from ._describe import Described, arguments_of
from ._population import DetectionBandPrior, Population
from ._structure import LogNormalSizes, PowerLawClustering

FORMAT_VERSION = 2

_CLASSES: dict[str, type] = {
    "power_law_counts": PowerLawCounts,
    "schechter_counts": SchechterCounts,
    "double_power_law_counts": DoublePowerLawCounts,
    "tabulated_counts": TabulatedCounts,
    "polynomial_counts": PolynomialCounts,
    "spline_counts": SplineCounts,
    "modified_counts": ModifiedCounts,
    "counts_sum": CountsSum,
    "uniform_index": UniformIndex,
    "gaussian_index": GaussianIndex,
    "tabulated_index": TabulatedIndex,
    "flux_dependent_index": FluxDependentIndex,
    "multivariate_gaussian_index": MultivariateGaussianIndex,
    "template_spectra": TemplateSpectra,
    "greybody_spectra": GreybodySpectra,
    "power_law_clustering": PowerLawClustering,
    "log_normal_sizes": LogNormalSizes,
    "population": Population,
    "detection_band_prior": DetectionBandPrior,
}


class _Converter:
    """Asdf's converter interface, for one class."""

    def __init__(self, tag_name: str, cls: type) -> None:
        self.tags = [f"asdf://astro-deboost/tags/{tag_name}-1.0.0"]
        self.types, self._class = [cls], cls

    def to_yaml_tree(self, obj: Described, tag: str, ctx: object) -> Metadata:
        arguments = _plain(arguments_of(obj))
        node = {"format_version": 2 if "variability" in arguments else 1, "arguments": arguments}
        return node | _settings(obj) if isinstance(obj, Model) else node

    def from_yaml_tree(self, node: Metadata, tag: str, ctx: object) -> Described:
        version = node.get("format_version")
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"this {self._class.__name__} is stored in format version {version}, but this "
                f"astro_deboost reads up to version {FORMAT_VERSION}: upgrade astro_deboost"
            )
        obj = self._class(**_plain(node["arguments"]))
        if isinstance(obj, Model):
            _apply_settings(obj, node)
        return obj


class _PublishedReader(_Converter):
    """Release 0.1 gave published Schechter fits a tag of their own, even after a change."""

    def __init__(self) -> None:
        super().__init__("published_counts", SchechterCounts)
        self.types = []

    def from_yaml_tree(self, node: Metadata, tag: str, ctx: object) -> Described:
        model = super().from_yaml_tree(node, tag, ctx)
        reclaim_published(model)
        return model


def _settings(model: Model) -> Metadata:
    node: Metadata = {}
    if model.name is not None:
        node["name"] = model.name
    if model.meta:
        node["meta"] = _plain(model.meta)
    if model.has_user_bounding_box and model.n_inputs == 1:
        node["valid_range"] = _plain(model.bounding_box.bounding_box())
    if (errors := model.cov_matrix) is not None:
        node["covariance"] = {
            "names": list(errors.param_names),
            "matrix": errors.cov_matrix.tolist(),
        }
    if model.param_names and not isinstance(model, CompoundModel):  # whose terms keep their own
        node["constraints"] = {
            name: {"fixed": bool(model.fixed[name]), "bounds": list(model.bounds[name])}
            for name in model.param_names
        }
        if any(model.tied.values()):
            warn_the_caller(
                f"the tied parameters of {type(model).__name__} are functions, which ASDF cannot "
                "store: their values are saved, and you must tie them again after reading"
            )
    return node


def _apply_settings(model: Model, node: Metadata) -> None:
    model.name = node.get("name")
    model.meta = _plain(node.get("meta", {}))
    if "valid_range" in node:
        model.bounding_box = tuple(node["valid_range"])
    for name, constraints in node.get("constraints", {}).items():
        parameter = getattr(model, name)
        parameter.fixed, parameter.bounds = constraints["fixed"], tuple(constraints["bounds"])
    if "covariance" in node:
        errors = _plain(node["covariance"])
        set_covariance(model, np.array(errors["matrix"]), errors["names"])


def _plain(value: Any) -> Any:
    """Copy into dicts, lists and arrays in memory, which outlive the file."""
    from asdf.tags.core import NDArrayType

    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, u.Quantity):
        return value.copy()
    return np.array(value) if isinstance(value, NDArrayType) else value


def get_extensions() -> list[object]:
    """The ASDF extension that stores the models and populations."""
    from asdf.extension import Extension

    class DeboostExtension(Extension):
        extension_uri = "asdf://astro-deboost/extensions/models-1.0.0"
        converters = (*starmap(_Converter, _CLASSES.items()), _PublishedReader())
        tags = tuple(tag for converter in converters for tag in converter.tags)

    return [DeboostExtension()]
