"""The covariance of a model's parameters: checked, and gathered from the terms of an expression."""

from typing import TYPE_CHECKING

import numpy as np
from astropy.modeling import CompoundModel, Model
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array

if TYPE_CHECKING:
    from astropy.modeling.fitting import Covariance

_ROUNDING = 1e-6
_PRINTED = 0.02  # how far below zero the rounding of a published matrix may put an eigenvalue


def named(matrix: ArrayLike, names: list[str]) -> "Covariance":
    from astropy.modeling.fitting import Covariance

    return Covariance(np.array(matrix, float), list(names))


def free_names(model: Model) -> list[str]:
    return [name for name in model.param_names if not (model.fixed[name] or model.tied[name])]


def of_free_parameters(model: Model, matrix: ArrayLike) -> "Covariance":
    """A matrix from the user, checked."""
    names = free_names(model)
    try:
        if hasattr(matrix, "unit") or np.ma.is_masked(matrix):
            raise TypeError
        covariance = named(matrix, names)
    except (TypeError, ValueError):
        raise TypeError(
            f"cov_matrix must be plain numbers, for {names}, each in its parameter's own unit"
        ) from None
    square_root(covariance)
    return covariance


def square_root(covariance: "Covariance") -> Array:
    """R, such that R times its transpose is the matrix, or the reason that it is no covariance."""
    names, matrix = list(covariance.param_names), np.asarray(covariance.cov_matrix, float)
    if matrix.shape != (len(names),) * 2:
        raise ValueError(
            f"cov_matrix must have a row and a column for each of {names}, but its shape is "
            f"{matrix.shape}. For independent errors, give np.diag(errors) ** 2"
        )
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        raise ValueError(
            f"the cov_matrix of {names} must be finite, with no negative variance. If it is from "
            "a fit, fix the parameters that the data do not constrain"
        )
    rms = np.sqrt(np.diag(matrix))
    scale = np.where(rms > 0, rms, 1.0)
    correlation = matrix / np.outer(scale, scale)
    values, axes = np.linalg.eigh(correlation)
    if np.abs(correlation - correlation.T).max(initial=0) > _ROUNDING or (values < -_PRINTED).any():
        raise ValueError(
            f"the cov_matrix of {names} must be symmetric, with no negative eigenvalue: check its "
            "entries and their order"
        )
    return rms[:, None] * (axes * np.sqrt(np.maximum(values, 0.0))) @ axes.T


def covariance_of(model: Model) -> "Covariance | None":
    """That of any astropy model. Astropy's own expressions do not ask their terms."""
    is_expression = isinstance(model, CompoundModel)
    return with_terms(model, model.cov_matrix) if is_expression else model.cov_matrix


def with_terms(model: CompoundModel, own: "Covariance | None") -> "Covariance | None":
    """An expression's own covariance, and those of the terms that it leaves out, as independent."""
    names, size = model.param_names, len(model.param_names)
    matrix, is_known = np.zeros((size, size)), np.zeros(size, bool)
    terms = [term for term in (model.left, model.right) if isinstance(term, Model)]
    parts = [(own, names, 0)]
    for term, start in zip(terms, (0, len(model.left.param_names)), strict=False):
        parts.append((covariance_of(term), term.param_names, start))
    for part, its_names, start in parts:
        if part is None:
            continue
        places = np.array([start + its_names.index(name) for name in part.param_names], int)
        new = ~is_known[places]
        matrix[np.ix_(places[new], places[new])] = part.cov_matrix[np.ix_(new, new)]
        is_known[places] = True
    if is_known.sum() == (0 if own is None else len(own.param_names)):
        return own
    return named(matrix[np.ix_(is_known, is_known)], np.array(names)[is_known].tolist())
