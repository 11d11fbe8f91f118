"""A search says when its counts are plainly not the map's."""

import astropy.units as u
import numpy as np
import pytest
from mock_maps import Field

import astro_deboost as adb

FIELD = Field((400, 400), 4)


def counts(factor):
    return adb.SchechterCounts(factor * 7180 / u.deg**2, 2.5 * u.mJy, 1.5, s_min=0.1 * u.mJy)


@pytest.fixture(scope="module")
def sky():
    rng, truth = np.random.default_rng(0), counts(1)
    truth.s_max = 100 * u.mJy
    image = FIELD.observe(*FIELD.draw(truth, rng), 15) + 3 * rng.standard_normal(FIELD.shape)
    return adb.read_map(FIELD.hdus(image), beam=15 * u.arcsec)


@pytest.mark.parametrize("factor", [0.8, 1, 1.25])
def test_counts_that_are_nearly_right_pass_in_silence(sky, factor):
    assert len(adb.detect(sky, 5, counts(factor)).sources) > 10


@pytest.mark.filterwarnings("ignore:The rms of the map")
@pytest.mark.parametrize("factor", [0.25, 3])
def test_wrong_counts_are_named_with_the_remedy(sky, factor):
    with pytest.warns(adb.DeboostWarning, match="do not describe the map .* fit_counts"):
        adb.detect(sky, 5, counts(factor))
