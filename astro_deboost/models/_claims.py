"""What a model says of itself that holds only while its values do: its errors and its origin.

Astropy's fitters and users change parameters in place, and tell the model nothing. So each claim is
kept with the values that it was made for, and is checked against them whenever it is read.
"""

import copy
import hashlib
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model, Parameter
from astropy.utils.metadata import MetaData
from numpy.typing import ArrayLike

from astro_deboost._support._types import Metadata

from ._covariance import named, of_free_parameters, with_terms
from ._describe import DescribedModel, arguments_of

if TYPE_CHECKING:
    from astropy.modeling.fitting import Covariance, StandardDeviations

#: The key of ``meta`` for the name and values that a model had from its paper or file.
ORIGIN = "deboost_origin"
CHANGED, FITTED = "(changed)", "fitted"


class FitParameter(Parameter):
    """A parameter whose ``std`` lapses when its value changes."""

    _std_is_for: tuple[object, ...] = ()

    @property
    def std(self) -> float | None:
        """The standard deviation, if a fit gave one for the present value."""
        return self._std if self._std_is_for == _state(self) else None

    @std.setter
    def std(self, value: float | None) -> None:
        self._std, self._std_is_for = value, _state(self)


class WithErrors(DescribedModel):
    """A model whose ``cov_matrix`` and ``stds`` lapse when any parameter changes."""

    param_names: tuple[str, ...]
    _fitted_at: list[tuple[object, ...]] | None = None

    def _states(self) -> list[tuple[object, ...]]:
        return [_state(getattr(self, name)) for name in self.param_names]

    def _has_moved(self) -> bool:
        return self._fitted_at is not None and self._fitted_at != self._states()

    @property
    def cov_matrix(self) -> "Covariance | None":
        """The covariance of the free parameters, if one was given for their present values.

        A fit sets it. To attach a published one, assign a matrix with a row for each parameter
        that is neither fixed nor tied, in their order and their own units. A sum has its terms'.
        """
        own = None if self._has_moved() else self._cov_matrix
        return with_terms(self, own) if isinstance(self, CompoundModel) else own

    @cov_matrix.setter
    def cov_matrix(self, covariance: "Covariance | ArrayLike | None") -> None:
        if covariance is not None and not hasattr(covariance, "param_names"):
            covariance = of_free_parameters(self, covariance)
        if unknown := set(getattr(covariance, "param_names", ())) - set(self.param_names):
            raise ValueError(f"{sorted(unknown)} are not among the parameters {self.param_names}")
        self._cov_matrix, self._fitted_at = covariance, self._states()
        stds = self.stds
        for name in self.param_names:
            is_known = stds is not None and name in stds.param_names
            getattr(self, name).std = stds[name] if stds is not None and is_known else None

    @property
    def stds(self) -> "StandardDeviations | None":
        """The standard deviations that go with `cov_matrix`."""
        from astropy.modeling.fitting import StandardDeviations

        known = self.cov_matrix
        return None if known is None else StandardDeviations(known.cov_matrix, known.param_names)

    @stds.setter
    def stds(self, stds: "StandardDeviations") -> None:
        """Astropy's fitters set them after the covariance, from which they follow."""


def _state(parameter: Parameter) -> tuple[object, ...]:
    return np.asarray(parameter.value).tolist(), parameter.unit


def set_covariance(model: Model, matrix: np.ndarray, names: list[str]) -> None:
    """Give a model the covariance of the named parameters, as a fitter does."""
    if isinstance(model, CompoundModel) and not isinstance(model, WithErrors):
        # Astropy's own expressions neither store nor check one, so a term keeps it too if it can.
        places, split = list(map(model.param_names.index, names)), len(model.left.param_names)
        if max(places) < split or min(places) >= split:
            term, start = (model.left, 0) if max(places) < split else (model.right, split)
            set_covariance(term, matrix, [term.param_names[place - start] for place in places])
    model.cov_matrix = named(matrix, names)


def carry_errors(old: Model, new: Model) -> None:
    """Give `new` the errors of `old`, whose parameters with a unit were each multiplied."""
    if old.cov_matrix is None or old.param_names != new.param_names:
        return
    names = old.cov_matrix.param_names
    pairs = [(getattr(old, name), getattr(new, name)) for name in names]
    if all(before.value or after.unit is None for before, after in pairs):
        ratio = [1 if after.unit is None else after.value / before.value for before, after in pairs]
        set_covariance(new, old.cov_matrix.cov_matrix * np.outer(ratio, ratio), names)


class WithOrigin(DescribedModel):
    """Counts that give up the name and citation of their paper or file once they differ from it."""

    _name: str | None
    _unchecked_meta = MetaData()

    @property
    def name(self) -> str | None:
        """The model's name. One from a paper or a file says so if the values have changed."""
        self._check_origin()
        return self._name

    @name.setter
    def name(self, value: str | None) -> None:
        self._name = value

    @property
    def meta(self) -> Metadata:
        """Anything else about the model."""
        self._check_origin()
        return self._unchecked_meta

    @meta.setter
    def meta(self, value: Metadata) -> None:
        self._unchecked_meta = value

    @property
    def citation(self) -> str | None:
        """The paper that gives exactly these counts, or None."""
        return self.meta.get("citation")

    @property
    def wavelength(self) -> u.Quantity:
        """The wavelength of published counts. Scaled counts have none."""
        if "wavelength" not in self.meta:
            raise AttributeError("these counts are not tied to a wavelength")
        return self.meta["wavelength"]

    def _check_origin(self) -> None:
        meta = self._unchecked_meta
        claimed = meta.get(ORIGIN, {}).get("checksum")
        if claimed and claimed != _checksum(self):
            self._name = _disowned(meta, self._name, CHANGED)


def claim_origin(model: Model, name: str) -> None:
    """Mark the model's present values as those of the paper or file `name`."""
    model.name = name
    model.meta[ORIGIN] = {"name": name, "checksum": _checksum(model)}


def origin_of(model: Model) -> str | None:
    """The name of the paper or file whose values the model still has."""
    origin = model.meta.get(ORIGIN, {}) if isinstance(model, WithOrigin) else {}
    return origin["name"] if "checksum" in origin else None


def note_scaling(old: Model, new: Model, factor: float) -> None:
    """Say that `new` has the fluxes of `old` times a factor, and so is for another wavelength."""
    if ORIGIN in old.meta:
        meta = {key: copy.deepcopy(value) for key, value in old.meta.items() if key != "wavelength"}
        note = f"x {factor:.6g}"
        name = _disowned(meta, old.name, note)
        if origin := origin_of(old):
            meta[ORIGIN] = {"name": f"{origin} {note}", "checksum": _checksum(new)}
        new.meta, new.name = meta, name


def note_fit(model: Model, spectral: u.Quantity | None) -> None:
    """Say that counts were fitted in this band, and so are no longer their paper's or file's."""
    if isinstance(model, CompoundModel):
        note_fit(model.left, spectral)
        note_fit(model.right, spectral)
    elif isinstance(model, WithOrigin):
        if spectral is not None and "wavelength" in model.meta:
            model.meta["wavelength"] = spectral.to(u.um, u.spectral())
        origin = model.meta.pop(ORIGIN, {}).get("name")
        model.meta.pop("citation", None)
        if origin and f"{model.name} ".startswith(f"{origin} "):
            model.name = FITTED


def _disowned(meta: Metadata, name: str | None, note: str) -> str | None:
    """Drop the claim from `meta`, and add the note to a name that the user did not choose."""
    origin = meta[ORIGIN]["name"]
    meta[ORIGIN] = {"name": origin}
    meta.pop("citation", None)
    return f"{name} {note}" if f"{name} ".startswith(f"{origin} ") else name


def _checksum(model: Model) -> str:
    """Of the values in any units. The limits are the user's choice, and not the paper's."""
    values = [v for key, v in arguments_of(model).items() if key not in ("s_min", "s_max")]
    numbers = np.concatenate([np.ravel(u.Quantity(v).si.value) for v in values if v is not None])
    return hashlib.sha256(" ".join(f"{x:.9e}" for x in numbers).encode()).hexdigest()[:12]
