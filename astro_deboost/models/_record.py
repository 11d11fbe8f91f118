"""The prior as a result records it."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence

import astropy.units as u
import numpy as np
from astropy.modeling import Model

from astro_deboost.models.spectra._index import SpectralPrior

from ._describe import Described, arguments_of, describe
from ._population import PriorLike
from ._resolve import counts_table
from ._uncertainty import UncertainCounts


def prior_record(prior: PriorLike, uncertain: Sequence[UncertainCounts] = ()) -> str:
    """A description, and a checksum for what that rounds or leaves out.

    ``uncertain`` holds the counts whose covariance the results depend on too.
    """
    parts = list(prior) if isinstance(prior, list | tuple) else [prior]
    checksum = hashlib.sha256(
        b"\0".join(_content(parts + [c.definition() for c in uncertain]))
    ).hexdigest()[:16]
    text = "; ".join(map(describe, parts)).replace("'", '"')  # which a FITS card keeps
    return f"{text}; checksum {checksum}"


def _content(value: object) -> Iterator[bytes]:
    """All that the results depend on. Counts are tabulated, as any astropy model may be one."""
    if isinstance(value, Model) and not isinstance(value, SpectralPrior):
        table = counts_table(value)
        yield from _content([table.low, table.high, np.array(table.breaks), table.values])
    elif isinstance(value, Described):
        yield from _content([type(value).__name__, arguments_of(value)])
    elif isinstance(value, Mapping):
        yield from _content(sorted(value.items()))
    elif isinstance(value, list | tuple):
        yield b"%d" % len(value)
        for item in value:
            yield from _content(item)
    elif isinstance(value, str):
        yield value.encode()
    else:
        # Single precision hides the rounding, which differs between machines and units.
        yield np.asarray(u.Quantity(value).decompose().value, "<f4").tobytes()
