"""The one place where files of text and tables are decoded and parsed."""

from ._cells import escape_formula, float_values
from ._decode import local_file, read_text
from ._formats import decode_cells, decode_column, mend_unit, read_table_file
from ._names import find_column, fold

__all__ = [
    "decode_cells",
    "decode_column",
    "escape_formula",
    "find_column",
    "float_values",
    "fold",
    "local_file",
    "mend_unit",
    "read_table_file",
    "read_text",
]
