"""VOTables, with what their header says."""

import io
import re

import numpy as np
from astropy.table import Table

from astro_deboost.io.text._decode import choose_table
from astro_deboost.io.text._grid import TextOptions


def read_votable(text: str, options: TextOptions) -> Table:
    """Read one table. Parameters become keywords, and descriptions comments."""
    from astropy.io import votable

    if re.search(r"<(?:\w++:)?STREAM[^<>]*\bhref\s*=", text):
        raise ValueError("its rows are in another file or at a URL. Save it with its rows inside.")
    content = re.sub(r"\A\s*<\?xml[^>]*>", "", text)
    # Before version 1.3, astropy reads an empty integer as 0.
    content = re.sub(r"""(VOTABLE[^<>]*\sversion=["'])v?1\.[012]""", r"\g<1>1.3", content, count=1)
    document = votable.parse(io.BytesIO(content.encode()), verify="ignore")
    elements = list(document.iter_tables())
    which = next(
        (i for i, e in enumerate(elements) if e.ID and options.which == e.ID), options.which
    )
    element = elements[choose_table([e.name or "" for e in elements], which, options.source)]
    table = element.to_table(use_names_over_ids=True)

    parents = [document, *(r for r in document.resources if any(t is element for t in r.tables))]
    for part in (*parents, element):
        for param in part.params:
            value = param.value
            table.meta[param.name] = value.item() if isinstance(value, np.generic) else value
    prose = [part.description or "" for part in parents]
    prose += [f"{info.name}: {info.value}" for part in (*parents, element) for info in part.infos]
    if comments := [line.strip() for line in "\n".join(prose).split("\n") if line.strip()]:
        table.meta.setdefault("comments", [" ".join(line.split()) for line in comments])

    for column in list(table.itercols()):
        if column.dtype.kind == "f":  # The format's null for a float is NaN.
            table[column.name] = column.filled(np.nan)
        elif column.dtype.kind == "O" and all(isinstance(cell, str) for cell in column):
            table[column.name] = column.astype(str)
        if table[column.name].dtype.kind == "U":
            table[column.name].mask = np.asarray(table[column.name]) == ""
    return table
