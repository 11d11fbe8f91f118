"""The models of clustering and sizes, and how they are kept."""

import pickle

import asdf
import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import fitting, models
from scipy import stats

import astro_deboost as adb
from astro_deboost.cli import main
from astro_deboost.debooster import survey_of
from astro_deboost.models._structure import resolve_structure
from astro_deboost.pipeline._record import recorded_explanation

CLUSTERING = adb.PowerLawClustering(0.03, 1 * u.arcmin, 0.8)
SIZES = adb.LogNormalSizes(6 * u.arcsec, 0.4)
BAND = {"beam": 21 * u.arcsec, "noise": 1.2 * u.mJy}
COUNTS = adb.published_counts("geach2017")


def test_the_models_are_their_formulae_in_any_unit():
    assert CLUSTERING([1, 0.1] * u.deg) == pytest.approx(0.03 * np.array([60, 6]) ** -0.8)
    density = SIZES([0.05, 0.2] * u.arcmin).to_value(1 / u.arcsec)
    assert density == pytest.approx(stats.lognorm(0.4, scale=6).pdf([3, 12]))


def test_a_measured_correlation_function_can_be_fitted():
    theta = np.geomspace(0.5, 20, 9) * u.arcmin
    start = adb.PowerLawClustering(0.1, 1 * u.arcmin, 0.5, fixed={"theta0": True})
    fitted = fitting.TRFLSQFitter()(start, theta, CLUSTERING(theta))
    assert fitted(theta) == pytest.approx(CLUSTERING(theta), rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        models.PowerLaw1D(0.03, 1 * u.arcmin, 0.8),
        adb.PowerLawClustering(0.01, 1 * u.arcmin, 0.8)
        + adb.PowerLawClustering(0.02, 60 * u.arcsec, 0.8),
        models.Tabular1D(
            (theta := np.geomspace(0.001, 1, 400) * u.deg),
            CLUSTERING(theta),
            bounds_error=False,
        ),
    ],
)
def test_any_model_of_an_angle_serves(model):
    found = resolve_structure(model, None).clustering(np.array([10.0, 600.0]))
    assert found == pytest.approx(CLUSTERING([10, 600] * u.arcsec), rel=1e-3)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: adb.PowerLawClustering(0.03, 1, 0.8), u.UnitsError, "theta0 has no unit"),
        (lambda: adb.PowerLawClustering(0.03, 1 * u.arcmin, -0.8), ValueError, "about 0.8"),
        (lambda: adb.PowerLawClustering(-1, 1 * u.arcmin, 0.8), ValueError, "negative"),
        (lambda: adb.LogNormalSizes(3 * u.kpc, 0.3), u.UnitsError, "must be an angle"),
        (lambda: adb.LogNormalSizes(0 * u.arcsec, 0.3), ValueError, "positive"),
        (lambda: adb.LogNormalSizes(1 * u.arcsec, -0.3), ValueError, "negative"),
        (lambda: resolve_structure(0.03, None), TypeError, "PowerLawClustering"),
        (lambda: resolve_structure(SIZES, None), TypeError, "PowerLawClustering"),
        (lambda: resolve_structure(None, 1 * u.arcsec), TypeError, "LogNormalSizes"),
        (lambda: resolve_structure(models.PowerLaw1D(1, 1, 1), None), u.UnitsError, "its unit"),
    ],
)
def test_a_wrong_model_is_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_they_are_recorded_and_pickled():
    band = adb.Band("850", 850 * u.um, **BAND)
    debooster = adb.Debooster(band, COUNTS, clustering=CLUSTERING, sizes=SIZES)
    meta = pickle.loads(pickle.dumps(debooster))([8.0] * u.mJy).meta
    assert meta["DBCLUST"] == "PowerLawClustering(amplitude=0.03, theta0=1 arcmin, slope=0.8)"
    assert meta["DBSIZES"] == "LogNormalSizes(median=6 arcsec, scatter=0.4)"


def test_the_clustering_is_explained_and_resolved_once():
    band, flux = adb.Band("a", None, **BAND), [6.0] * u.mJy
    assert "clustered" not in adb.Debooster(band, COUNTS, likelihood="gaussian").explain(flux)
    debooster = adb.Debooster(band, COUNTS, likelihood="gaussian", clustering=CLUSTERING)
    text = debooster.explain(flux)
    assert "w(theta) is PowerLawClustering(amplitude=0.03" in text
    assert recorded_explanation(debooster(flux).meta)[-1] == text.splitlines()[-1]
    assert survey_of(debooster).options.structure is survey_of(debooster).options.structure


def test_flags_a_survey_file_and_asdf_agree_with_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    asdf.AsdfFile({"counts": COUNTS, "w": CLUSTERING, "sizes": SIZES}).write_to("sky.asdf")
    (tmp_path / "in.csv").write_text("S\n8\n")
    (tmp_path / "survey.toml").write_text(
        'clustering = {amplitude = 0.03, theta0 = "1arcmin", slope = 0.8}\nsizes = "sky.asdf"\n'
        '[[band]]\nname = "a"\nflux = "S"\nflux_unit = "mJy"\nbeam = "21arcsec"\n'
        'noise = "1.2mJy"\ncounts = "sky.asdf"\n'
    )
    flags = "--flux S --flux-unit mJy --beam 21arcsec --noise 1.2mJy --counts geach2017"
    flags += ' --clustering sky.asdf --sizes {median="6arcsec",scatter=0.4}'
    wanted = adb.deboost([8.0] * u.mJy, COUNTS, **BAND, clustering=CLUSTERING, sizes=SIZES)
    for arguments in (flags, "--config survey.toml"):
        assert not main(["run", "in.csv", *arguments.split(), "-o", "out.ecsv", "--overwrite"])
        found = adb.read_catalog("out.ecsv")
        assert u.allclose(found["flux_deboosted"], wanted["flux_deboosted"])
        assert [found.meta[k] == wanted.meta[k] for k in ("DBCLUST", "DBSIZES")] == [True] * 2
