"""Bayesian flux deboosting for millimetre, submillimetre and radio surveys.

The names exported here, `astro_deboost.plot` and the ``astro-deboost`` command are the public
interface. Every other module is private. The method is that of Crawford et al. 2010, ApJ 718, 513.
"""

from astro_deboost import plot
from astro_deboost._support._flags import DeboostWarning, Flag
from astro_deboost.analysis._completeness import completeness
from astro_deboost.analysis._confusion import confusion_noise, pofd
from astro_deboost.analysis._fit import fit_counts
from astro_deboost.analysis._number_counts import number_counts
from astro_deboost.analysis._sensitivity import prior_sensitivity
from astro_deboost.analysis._validate import validate
from astro_deboost.instrument._band import Band
from astro_deboost.instrument.beams._beam import Beam
from astro_deboost.io._read import read_catalog
from astro_deboost.io._write import write_catalog
from astro_deboost.maps._read import read_map
from astro_deboost.maps._sky_map import SkyMap
from astro_deboost.maps.filters._matched_filter import FilteredMap, matched_filter
from astro_deboost.maps.search._detect import detect
from astro_deboost.models._population import DetectionBandPrior, Population
from astro_deboost.models._structure import LogNormalSizes, PowerLawClustering
from astro_deboost.models.counts._analytic import (
    DoublePowerLawCounts,
    PolynomialCounts,
    PowerLawCounts,
    SchechterCounts,
)
from astro_deboost.models.counts._published import published_counts
from astro_deboost.models.counts._tabulated import SplineCounts, TabulatedCounts
from astro_deboost.models.spectra._index import (
    FluxDependentIndex,
    GaussianIndex,
    MultivariateGaussianIndex,
    TabulatedIndex,
    UniformIndex,
)
from astro_deboost.models.spectra._templates import GreybodySpectra, TemplateSpectra
from astro_deboost.simulation._likelihood import SimulatedLikelihood
from astro_deboost.simulation._mock_tile import MockTile
from astro_deboost.simulation._simulate import MockSurvey, simulate

from ._version import __version__
from .debooster import Debooster, deboost

__all__ = [
    "Band",
    "Beam",
    "DeboostWarning",
    "Debooster",
    "DetectionBandPrior",
    "DoublePowerLawCounts",
    "FilteredMap",
    "Flag",
    "FluxDependentIndex",
    "GaussianIndex",
    "GreybodySpectra",
    "LogNormalSizes",
    "MockSurvey",
    "MockTile",
    "MultivariateGaussianIndex",
    "PolynomialCounts",
    "Population",
    "PowerLawClustering",
    "PowerLawCounts",
    "SchechterCounts",
    "SimulatedLikelihood",
    "SkyMap",
    "SplineCounts",
    "TabulatedCounts",
    "TabulatedIndex",
    "TemplateSpectra",
    "UniformIndex",
    "__version__",
    "completeness",
    "confusion_noise",
    "deboost",
    "detect",
    "fit_counts",
    "matched_filter",
    "number_counts",
    "plot",
    "pofd",
    "prior_sensitivity",
    "published_counts",
    "read_catalog",
    "read_map",
    "simulate",
    "validate",
    "write_catalog",
]
