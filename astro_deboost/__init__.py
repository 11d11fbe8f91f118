"""Bayesian flux deboosting for millimetre, submillimetre and radio surveys.

The names exported here, `astro_deboost.plot` and the ``astro-deboost`` command are the public
interface. Every other module is private. The method is that of Crawford et al. 2010, ApJ 718, 513.
"""

from . import plot
from ._confusion import confusion_noise, pofd
from ._flags import DeboostWarning, Flag
from ._version import __version__
from .analysis._fit import fit_counts
from .analysis._number_counts import number_counts
from .analysis._sensitivity import prior_sensitivity
from .analysis._validate import validate
from .catalog._read import read_catalog
from .catalog._write import write_catalog
from .debooster import Debooster, deboost
from .instrument._band import Band
from .instrument._beam import Beam
from .instrument._matched_filter import FilteredMap, matched_filter
from .models._counts import DoublePowerLawCounts, PowerLawCounts, SchechterCounts
from .models._index import (
    FluxDependentIndex,
    GaussianIndex,
    MultivariateGaussianIndex,
    TabulatedIndex,
    UniformIndex,
)
from .models._population import DetectionBandPrior, Population
from .models._published import published_counts
from .models._tabulated import TabulatedCounts
from .simulation._likelihood import SimulatedLikelihood
from .simulation._survey import MockSurvey, simulate
from .simulation._tile import MockTile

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
    "MockSurvey",
    "MockTile",
    "MultivariateGaussianIndex",
    "Population",
    "PowerLawCounts",
    "SchechterCounts",
    "SimulatedLikelihood",
    "TabulatedCounts",
    "TabulatedIndex",
    "UniformIndex",
    "__version__",
    "confusion_noise",
    "deboost",
    "fit_counts",
    "matched_filter",
    "number_counts",
    "plot",
    "pofd",
    "prior_sensitivity",
    "published_counts",
    "read_catalog",
    "simulate",
    "validate",
    "write_catalog",
]
