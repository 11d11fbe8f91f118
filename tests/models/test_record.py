import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import custom_model, models
from astropy.table import QTable

import astro_deboost as adb
from astro_deboost.models._record import prior_record

DNDS = 1 / (u.mJy * u.deg**2)
FLUX = np.geomspace(0.1, 100, 6) * u.mJy
GEACH = adb.published_counts("geach2017")


def heights(middle):
    return [1e5, 1e4, middle, 10, 0.1, 0.001] * DNDS


def boxed(model, top):
    model = model.copy()
    model.bounding_box = (0.2 * u.mJy, top * u.mJy)
    return model


def closure(slope):
    return boxed(custom_model(lambda x: x.to_value(u.mJy) ** -slope * DNDS)(), 50)


def index(middle):
    return adb.TabulatedIndex([0, 1, 2, 3, 4, 5], [0, 4, middle, 5 - middle, 1, 0])


def test_priors_that_differ_anywhere_have_different_records():
    makers = [
        lambda x: adb.TabulatedCounts(FLUX, heights(100 * x)),
        lambda x: adb.SplineCounts(FLUX, heights(110 * x)),
        lambda x: adb.PolynomialCounts([2, 0, -0.01 * x, 0, -0.1], 1 * u.mJy, flux_range=FLUX[::5]),
        lambda x: adb.SchechterCounts((7180 + x / 1000) / u.deg**2, 2.5 * u.mJy, 1.5),
        lambda x: boxed(GEACH, 10 * x),
        lambda x: boxed(GEACH + GEACH, 10 * x),
        lambda x: models.Tabular1D(FLUX, heights(100 * x)),
        closure,
        lambda x: adb.DetectionBandPrior({"a": GEACH}, index(x)),
        lambda x: [adb.Population("a", GEACH, [index(1), index(x)], reference=850 * u.um)],
        lambda x: adb.Population("a", GEACH, index(1), reference=(850 + x / 5000) * u.um),
    ]
    records = [prior_record(make(x)) for make in makers for x in (2, 3)]
    assert len(set(records)) == len(records)
    assert records[::2] == [prior_record(make(2)) for make in makers]


def test_the_checksum_does_not_depend_on_units():
    other = adb.TabulatedCounts(FLUX.to(u.Jy), heights(100).to("1 / (Jy sr)"))
    assert prior_record(other)[-16:] == prior_record(adb.TabulatedCounts(FLUX, heights(100)))[-16:]


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_the_record_is_a_plain_keyword_beside_nested_metadata(suffix, tmp_path):
    sources = QTable({"Geach's S": [7.0] * u.mJy}, meta={"version": {"photutils": "3"}})
    prior = GEACH + adb.SchechterCounts(1 / u.deg**2, 9 * u.mJy, 1, name="Tom's R&D")
    table = adb.deboost(sources, prior, flux="Geach's S", beam=21 * u.arcsec, noise=1 * u.mJy)
    table.write(tmp_path / f"result.{suffix}")
    stored = QTable.read(tmp_path / f"result.{suffix}").meta
    assert stored["DBPRIOR"].startswith('SchechterCounts(name="geach2017", n0=7180')
    assert [stored[key] == table.meta[key] for key in ("DBPRIOR", "DBBAND1")] == [True, True]
