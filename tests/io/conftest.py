import numpy as np
import pytest

from astro_deboost import read_catalog


@pytest.fixture(scope="module")
def read_catalog_text(tmp_path_factory):
    path = tmp_path_factory.mktemp("catalog") / "table.txt"

    def read(text, **options):
        path.write_bytes(text.encode())
        return read_catalog(path, **options)

    return read


@pytest.fixture(scope="session")
def contents():
    """A table's columns as lists, with None where they are masked."""

    def cells(column):
        values = np.asarray(getattr(column, "unmasked", column))
        return np.ma.array(values, mask=getattr(column, "mask", False)).tolist()

    return lambda table: {name: cells(table[name]) for name in table.colnames}
