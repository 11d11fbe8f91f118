"""Sources as a DS9 region file."""

from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._files import atomic_write
from astro_deboost._support._types import PathLike


def write_regions(
    sources: QTable, flagged: Array, radius: float, pixel: float, path: PathLike, *, overwrite: bool
) -> None:
    """A circle of `radius` arcsec round each of `detect`'s sources, labelled with its id."""
    if "ra" in sources.colnames:
        frame, size = "icrs", f'{radius:.6g}"'
        first, second = (sources[name].to_value("deg") for name in ("ra", "dec"))
    else:  # DS9 counts pixels from 1.
        frame, size = "image", f"{radius / pixel:.6g}"
        first, second = sources["x"] + 1, sources["y"] + 1
    lines = ["# Region file format: DS9 version 4.1", "global color=green", frame]
    for x, y, number, is_flagged in zip(first, second, sources["id"], flagged, strict=True):
        style = " color=red dash=1 tag={flagged}" if is_flagged else ""
        lines.append(f"circle({x:.8f},{y:.8f},{size}) # text={{{number:d}}}{style}")
    with atomic_write(path, overwrite=overwrite) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="ascii")
