"""Labels posteriors as xarray objects. Private: use the methods of `Debooster`."""

import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._memory import require_memory
from astro_deboost._support._parallel import Task, run_on_rows
from astro_deboost._support._types import Seed
from astro_deboost.catalog._measurements import Measurements
from astro_deboost.inference.results import _cells
from astro_deboost.inference.results._default_grid import DefaultGrids
from astro_deboost.inference.solvers._model import Model
from astro_deboost.pipeline._job import Job

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

__all__: list[str] = []

_CHUNK_BYTES, _PIECE_BYTES = 32e6, 24e6
_ROWS_AT_ONCE = 32
# What one thread takes besides the result, as measured. The solver's own arrays have a fixed size.
_SOLVER_BYTES = 50e6
_GRID_COPIES_ONE_BAND, _GRID_COPIES = 14, 6  # of one source's result
_BYTES_A_DRAW, _BYTES_A_VALUE = 130, 27


def cube(
    job: Job, flux_grid: u.Quantity | None, alpha_grid: ArrayLike | None, chunks: int | str | None
) -> "xr.DataArray":
    has_index = job.model.indices > 0
    if alpha_grid is not None and not has_index:
        raise ValueError("One band has no spectral index: leave alpha_grid out.")
    if flux_grid is None or (alpha_grid is None and has_index):
        grids, bands = job.default_grids(), len(job.labels.bands)
        chosen = dict.fromkeys(range(bands), grids.shared) if flux_grid is None else {}
        if alpha_grid is None:
            chosen |= dict.fromkeys(range(bands, bands + job.model.indices), grids.index)
        _warn_if_unresolved(grids, chosen)
        flux_grid = (grids.shared * u.mJy).to(job.unit) if flux_grid is None else flux_grid
        alpha_grid = grids.index if alpha_grid is None else alpha_grid
    flux = _flux_nodes(flux_grid)
    alpha = _nodes(u.Quantity(alpha_grid, u.one).value, "alpha_grid") if has_index else np.zeros(1)

    coords = job.coordinates() | {"S_max": ("S_max", flux.value, {"units": str(flux.unit)})}
    if has_index:
        coords["alpha"] = ("alpha", alpha, {"long_name": "spectral index"})
    shape = (len(job.labels.bands), len(flux), len(alpha))[: 2 + has_index]
    solve = partial(_cells.cube, job.model, flux_grid=flux.to_value(u.mJy), alpha_grid=alpha)
    array = _labelled(job, solve, shape, flux.unit**-1, coords, chunks)
    if job.model.indices > 1:
        array.coords["alpha_pair"] = "band", np.array([*job.labels.pairs, job.labels.pairs[-1]])
    return array


def flux_pair(
    job: Job,
    pair: tuple[int, int],
    flux_grid: u.Quantity | Sequence[u.Quantity] | None,
    chunks: int | str | None,
) -> "xr.DataArray":
    if flux_grid is None:
        defaults = job.default_grids()
        _warn_if_unresolved(defaults, {band: defaults.each[band] for band in pair})
        flux_grid = [(defaults.each[band] * u.mJy).to(job.unit) for band in pair]
    is_pair = isinstance(flux_grid, list | tuple) and len(flux_grid) == 2
    first, second = map(_flux_nodes, flux_grid if is_pair else (flux_grid, flux_grid))
    coords: dict[str, object] = {"source": job.measured.ids}
    for band, nodes in zip(pair, (first, second), strict=True):
        name = _variable_name(f"S_max_{job.labels.bands[band]}")
        coords[name] = name, nodes.value, {"units": str(nodes.unit)}
    grids = first.to_value(u.mJy), second.to_value(u.mJy)
    solve = partial(_cells.flux_pair, job.model, pair=pair, grids=grids)
    unit = (first.unit * second.unit) ** -1
    return _labelled(job, solve, (len(first), len(second)), unit, coords, chunks)


def _warn_if_unresolved(grids: DefaultGrids, nodes: dict[int, Array]) -> None:
    if count := grids.unresolved(nodes):
        warn_the_caller(
            f"The default grid is too coarse for at least {count} of these sources, whose 68 % "
            "intervals span under two cells. Each cell's average is still right. For moments or "
            "plots, pass fewer rows at a time, or give the grid."
        )


def _variable_name(name: str) -> str:
    """With %2F and the like for what Zarr would take for a folder, or netCDF would refuse."""
    return re.sub(r"[/\\\x00-\x1f\x7f]| $", lambda found: f"%{ord(found[0]):02X}", name)


def draws(job: Job, size: int, rng: Seed) -> "xr.Dataset":
    import xarray as xr

    if operator.index(size) < 1:
        raise ValueError(f"size must be at least 1, not {size}.")
    measured, bands, indices = job.measured, len(job.labels.bands), job.model.indices
    shape = (len(measured.flux), bands + indices + 1, size)
    names = np.array([*job.labels.populations, ""])
    count = float(size) * shape[0]
    row_work = float(size) * (_BYTES_A_DRAW + _BYTES_A_VALUE * shape[1])
    # The populations are named afterwards, through an array of their numbers.
    naming = count * (names.itemsize + 8) if job.labels.populations else 0
    require_memory(
        8 * shape[1] * count + max(_SOLVER_BYTES + row_work, naming),
        f"{size:,} draws for each of {shape[0]:,} sources",
        "ask for fewer draws, or sample a part of the table at a time",
    )
    seed = np.random.default_rng(rng).integers(2**63, size=2).tolist()
    values = np.empty(shape)
    _fill(values, partial(_draw, job.model, size, seed), row_work, measured, np.arange(shape[0]))

    flux = values[:, :bands]
    flux *= u.mJy.to(job.unit)
    variables: dict[str, object] = {
        "S_max": (("source", "band", "draw"), flux, {"units": str(job.unit)})
    }
    coords = job.coordinates()
    if indices == 1:
        variables["alpha"] = ("source", "draw"), values[:, bands]
    elif indices:
        variables["alpha"] = ("source", "pair", "draw"), values[:, bands:-1]
        coords["pair"] = np.array(job.labels.pairs)
    if job.labels.populations:
        number = np.fmax(values[:, -1], -1, out=values[:, -1])  # NaN becomes -1.
        variables["population"] = ("source", "draw"), names[number.astype(np.intp)]
    return xr.Dataset(variables, coords, job.record)


def _draw(
    model: Model, size: int, seed: list[int], flux: Array, noise: Array, rows: Array
) -> Array:
    uniform = np.empty((4, len(rows), size))
    for place, row in enumerate(rows):
        uniform[:, place] = np.random.default_rng([*seed, row]).random((4, size))
    return _cells.draws(model, flux, noise, uniform)


def _labelled(
    job: Job,
    solve: Callable[[Array, Array], Array],
    shape: tuple[int, ...],
    unit: u.UnitBase,
    coords: dict[str, object],
    chunks: int | str | None,
) -> "xr.DataArray":
    import xarray as xr

    rows, row_bytes = len(job.measured.flux), 8 * np.prod(shape, dtype=float)
    copies = _GRID_COPIES if job.model.indices else _GRID_COPIES_ONE_BAND
    work = _SOLVER_BYTES + copies * row_bytes
    require_memory(work + row_bytes, f"one source on a grid of {shape}", "use a coarser grid")
    scaled = partial(
        _scaled, solve, (u.mJy ** -sum(name.startswith("S_max") for name in coords)).to(unit)
    )
    if chunks is None:
        require_memory(
            rows * row_bytes + work,
            f"a posterior of shape {(rows, *shape)}",
            "give chunks='auto' for a lazy array that streams to disk, or use a coarser grid",
        )
        values = np.empty((rows, *shape))
        _fill(values, scaled, copies * row_bytes, job.measured)
    else:
        step = max(int(_CHUNK_BYTES // row_bytes), 1) if chunks == "auto" else chunks
        if not isinstance(step, int | np.integer) or step < 1:
            raise ValueError(f"chunks must be 'auto' or a number of sources, not {chunks!r}.")
        require_memory(
            min(step, rows) * row_bytes + work, f"a chunk of {step} sources", "use smaller chunks"
        )
        values = _lazy(scaled, job.measured, shape, step)
    attrs = job.record | {"units": str(unit)}
    return xr.DataArray(values, coords, list(coords), "posterior", attrs)


def _scaled(solve: Callable[..., Array], factor: float, flux: Array, noise: Array) -> Array:
    values = solve(flux, noise)
    values *= factor
    return values


def _fill(
    values: Array,
    solve: Callable[..., Array],
    row_work: float,
    measured: Measurements,
    *extra: Array,
) -> None:
    """``row_work`` is the bytes that solving one source takes, besides the solver's own."""
    step = _ROWS_AT_ONCE * (32 if measured.flux.shape[1] == 1 else 1)
    step = max(min(step, int(_PIECE_BYTES // row_work)), 1)
    arrays = measured.with_totals, measured.noise, *extra
    for part, found in run_on_rows(solve, arrays, step, piece_bytes=_SOLVER_BYTES + row_work):
        values[part] = found


def _lazy(
    solve: Callable[..., Array], measured: Measurements, shape: Sequence[int], step: int
) -> "da.Array":
    try:
        import dask.array as da
        from dask import delayed
    except ImportError:
        raise ImportError("chunks needs Dask: install astro_deboost with its dask extra.") from None

    flux, noise = (da.from_array(a, (step, -1)) for a in (measured.with_totals, measured.noise))
    axes = "cde"[: len(shape)]
    return da.blockwise(
        Task.__call__,
        "a" + axes,
        *(delayed(Task(solve), traverse=False), None),
        *(flux, "ab", noise, "az"),
        new_axes=dict(zip(axes, shape, strict=True)),
        concatenate=True,
        meta=np.empty((0,) * (1 + len(shape))),
    )


def _flux_nodes(grid: u.Quantity) -> u.Quantity:
    if not isinstance(grid, u.Quantity) or not grid.unit.is_equivalent(u.Jy):
        raise u.UnitsError("flux_grid must be a flux, such as np.linspace(0, 20, 201) * u.mJy.")
    return _nodes(grid.value, "flux_grid") << grid.unit


def _nodes(values: ArrayLike, name: str) -> Array:
    nodes = np.array(values, float)
    if (
        nodes.ndim != 1
        or len(nodes) < 2
        or not np.isfinite(nodes).all()
        or min(np.diff(nodes)) <= 0
    ):
        raise ValueError(f"{name} must hold two or more finite values in rising order.")
    return nodes
