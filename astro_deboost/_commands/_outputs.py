"""The files that a command is told to write."""

from argparse import Namespace

from astropy.table import QTable

from astro_deboost._support._files import draft_beside, reserve_output
from astro_deboost.io._write import output_format, write_catalog
from astro_deboost.io.text._decode import read_bytes


class Output(str):
    """The ``type`` of each flag that names a file to write, which is then checked at once."""


def reserve_outputs(arguments: Namespace) -> None:
    for value in vars(arguments).values():
        for path in value if isinstance(value, list) else [value]:
            if isinstance(path, Output):
                reserve_output(path, overwrite=arguments.overwrite)


def is_untouched_result(table: QTable, path: str) -> bool:
    """Whether a file is an earlier result, and `table`, read from it, has all that it holds.

    Writing the table again proves it: an added extension, note or broken row would be missing.
    """
    if "deboost_flags" not in table.colnames:
        return False
    with draft_beside(path) as draft:
        write_catalog(table, draft, format=output_format(path))
        return read_bytes(draft) == read_bytes(path)
