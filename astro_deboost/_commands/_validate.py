"""``astro-deboost validate``."""

from argparse import Namespace

from astro_deboost.analysis import _validate
from astro_deboost.io._write import write_catalog

from ._mock_noise import mock_noise
from ._run import check_output, print_table, read_area
from .setup._settings import Setting
from .setup._setup import load_survey


def validate(arguments: Namespace) -> None:
    """Check a set-up's bias and coverage on mock maps."""
    check_output(arguments)
    options = {"area": read_area(arguments), "rng": arguments.seed}
    if arguments.snr_bins is not None:
        try:
            options["snr_bins"] = [float(edge) for edge in arguments.snr_bins.split(",")]
        except ValueError:
            Setting(arguments.snr_bins, "--snr-bins").expected("edges such as 3.5,4,5,9")
    setup = load_survey(arguments)
    table = _validate.validate(setup.debooster, noise=mock_noise(setup), **options)
    if arguments.output is not None:
        write_catalog(table, arguments.output, overwrite=arguments.overwrite)
    print_table(table[[name for name in table.colnames if name != "ranks"]])
    print(
        f"\nSimulated {table.meta['DBAREA']}. Flux biases are in units of the total noise. "
        "Coverage should be 0.68."
    )
    if arguments.output is not None:
        print(f"Wrote {arguments.output}.")
