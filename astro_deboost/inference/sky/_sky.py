"""A prior as the numerics take it: populations seen in a list of bands."""

from collections.abc import Sequence
from dataclasses import dataclass

from astro_deboost._support._arrays import Array

from ._counts import CountsTable
from ._prior import Component


@dataclass(frozen=True)
class Sky:
    """Every sequence but ``populations`` has one entry a band."""

    levers: Array  # [band, index], for the indices that are reported
    components: Sequence[Sequence[Component]]  # the prior with that band as detection band
    counts: Sequence[CountsTable]
    flux_limits: Sequence[tuple[float, float]]
    has_own_counts: Sequence[bool]
    populations: Sequence[str]  # empty unless the prior is a mixture
