"""The commands and their flags. Every flag is public."""

import argparse
from functools import partial
from pathlib import Path

from astro_deboost._version import __version__
from astro_deboost.models.counts._published import PUBLISHED

from ._demo import demo
from ._outputs import Output
from ._run import run
from ._validate import validate
from .setup._maps import DEFAULT_THRESHOLD, MAP_FLAGS
from .setup._setup import ONE_BAND_FLAGS

_RUN_EXAMPLES = """examples:
  astro-deboost run image.fits --counts hopkins2003 --threshold 5 -o sources.fits
  astro-deboost run image.fits --counts hopkins2003 --fit-counts -o sources.fits
  astro-deboost run --config maps.toml --threshold 4 -o sources.fits --report report.pdf
  astro-deboost run peaks.csv --flux S850 --noise e_S850 --flux-unit mJy \\
      --beam 14.8arcsec --counts geach2017 -o deboosted.ecsv
  astro-deboost run sources.fits --config survey.toml -o deboosted.fits --report report.pdf
"""
_OF_A_MAP = """Give only what the file lacks. For a map, --beam is that of the map as it is given,
--noise is a pixel's rms (a value, a file or an extension), and --background may also be a
value or a map to subtract. --flux, --flux-kind, --integrated-flux, --noise-kind and
--aperture-radius do not apply.
"""


def make_parser() -> argparse.ArgumentParser:
    # No abbreviations, which a later flag could break.
    parser = argparse.ArgumentParser(
        prog="astro-deboost",
        description="Bayesian flux deboosting (Crawford et al. 2010). Try: astro-deboost demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"astro-deboost {__version__}")
    parser.set_defaults(command=lambda arguments: parser.print_help(), workers=None)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command, add_flags in ((run, _run_flags), (validate, _validate_flags), (demo, _demo_flags)):
        subparser = commands.add_parser(
            command.__name__,
            help=command.__doc__,
            description=command.__doc__,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        subparser.set_defaults(command=command, is_run=command is run, wrong_usage=subparser.error)
        add_flags(subparser)
        subparser.add_argument(
            "--overwrite", action="store_true", help="replace the results of an earlier run"
        )
        subparser.add_argument(
            "--workers",
            metavar="N",
            type=partial(_whole_number, least=1),
            help="the most threads to use (default: the cores that this job was given, up to 8)",
        )
    return parser


def _run_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _RUN_EXAMPLES
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        nargs="?",
        help="a FITS map, or a catalogue: FITS, ECSV, VOTable, CSV or text",
    )
    add(
        "-o",
        "--output",
        metavar="OUT",
        type=Output,
        help="a .fits, .ecsv, .vot or .csv file (default: print)",
    )
    add(
        "--report", metavar="FILE.pdf", type=Output, help="also write figures that check the result"
    )
    add("--area", help="a catalogue's area, such as 2.2deg2, for --fit-counts and the report")
    add(
        "--fit-counts",
        metavar="FILE.toml",
        nargs="?",
        const="",
        help="start from the counts given, fit the survey's own, and deboost with their "
        "uncertainty; they are written to this .toml or .asdf file (default: OUT_counts.toml)",
    )
    add = parser.add_argument_group("the search of maps").add_argument
    add(
        "--threshold",
        metavar="SNR",
        type=float,
        help=f"in units of the total noise (default: {DEFAULT_THRESHOLD:g}); for a catalogue, the "
        "S/N above which --fit-counts takes it to be complete",
    )
    add(
        "--filtered-map",
        metavar="FILE.fits",
        type=Output,
        help="also write the maps as searched, with their noise and response",
    )
    add("--snr-map", metavar="FILE.fits", type=Output, help="also write flux over total noise")
    add("--regions", metavar="FILE.reg", type=Output, help="also write the sources for DS9")
    _setup_flags(parser)


def _validate_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", nargs="?", help="a map, or a catalogue whose noise is a column")
    add(
        "-o",
        "--output",
        metavar="OUT",
        type=Output,
        help="also save the table: .fits, .ecsv, .vot or .csv",
    )
    add("--area", help="to simulate, such as 10deg2 (default: a million times the FWHM squared)")
    add("--snr-bins", metavar="EDGES", help="from the threshold up (default: 4,4.5,5,6,9)")
    add("--seed", type=_whole_number, default=0, help="of the mock survey (default: 0)")
    _setup_flags(parser)


def _demo_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--folder", type=Path, default=Path(), help="for the table and figure (default: this one)"
    )


def _setup_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--read",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="for a catalogue: format, hdu, readme, encoding, delimiter or decimal; repeatable",
    )
    parser.add_argument_group("any survey").add_argument(
        "--config", metavar="FILE.toml", help="the bands, prior and options"
    )
    add = parser.add_argument_group("one band, in place of --config").add_argument
    for name, known in ONE_BAND_FLAGS.items():
        flag = "--" + name.replace("_", "-")
        if known.form == "boolean":
            add(flag, action="store_const", const=True, help=known.help)
        else:
            add(flag, metavar=known.metavar, help=known.help)
    add(
        "--counts",
        metavar="NAME_OR_FILE",
        action="append",
        help=f"{', '.join(PUBLISHED)}, a table, fitted counts, an ASDF file, or a TOML table like "
        '\'{file="counts.txt", flux_unit="Jy", dnds_unit="1/(Jy sr)"}\'; repeat it for a sum',
    )
    add = parser.add_argument_group("one map, in place of --config", _OF_A_MAP).add_argument
    for name, known in MAP_FLAGS.items():
        add("--" + name.replace("_", "-"), metavar=known.metavar, help=known.help)


def _whole_number(text: str, least: int = 0) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"must be a whole number, {least} or more, not {text!r}")
    return int(text)
