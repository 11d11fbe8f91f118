"""What the plots share: figures, plain text and ticks."""

from types import ModuleType
from typing import TYPE_CHECKING

from astro_deboost.io._storable import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

MANY_POINTS = 5000  # above which a vector file would be slow to open
_TEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
    | {"\N{GREEK SMALL LETTER ALPHA}": r"$\alpha$"}
)


def _matplotlib(*module: str) -> ModuleType:
    from importlib import import_module

    try:
        return import_module(".".join(["matplotlib", *module]))
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: run 'pip install matplotlib', or install astro_deboost with "
            "its plot extra."
        ) from error


def new_figure(figsize: tuple[float, float] | None = None) -> "Figure":
    """A figure that pyplot does not know of, and that needs no display."""
    return _matplotlib("figure").Figure(layout="constrained", figsize=figsize)


def axes(ax: "Axes | None") -> "Axes":
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def plain(text: str) -> str:
    """Text that matplotlib shows as it is, and does not read as mathematics or as TeX."""
    settings = _matplotlib().rcParams
    if settings["text.usetex"]:
        return printable(text).translate(_TEX)
    return printable(text).replace("$", r"\$") if settings["text.parse_math"] else printable(text)


def plain_log_ticks(*logarithmic_axes: "Axis") -> None:
    """Label ticks 2, 5, 10, which reads better over a decade or two than powers of ten."""
    ticker = _matplotlib("ticker")
    for axis in logarithmic_axes:
        low, high = axis.get_view_interval()
        if high < 8 * low:
            axis.set_major_locator(ticker.MaxNLocator(6))
        else:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def short_flux_ticks(ax: "Axes") -> None:
    """In Jy, a faint source's fluxes have so many digits that their labels would run together."""
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)
