"""A model never carries a citation, a name or errors that are no longer true."""

import copy
import pickle

import asdf
import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.fitting import TRFLSQFitter
from numpy.testing import assert_allclose

import astro_deboost as adb

from .test_asdf import VERSION_1
from .test_contract import DNDS, through_asdf

FLUX = np.geomspace(1, 15, 14) * u.mJy
SCATTER = np.random.default_rng(0).normal(1, 0.1, FLUX.size)
STARTS = {
    "Schechter": lambda: adb.published_counts("geach2017"),
    "sum": lambda: (
        adb.published_counts("geach2017")
        + adb.PowerLawCounts(300 * DNDS, 1 * u.mJy, 2.2, s_min=0.1 * u.mJy, fixed={"slope": True})
    ),
    "spline": lambda: adb.SplineCounts([1, 4, 15] * u.mJy, [900, 80, 1] * DNDS),
    "polynomial": lambda: adb.PolynomialCounts([2, 0.5], 1 * u.mJy, flux_range=[1, 20] * u.mJy),
}


def fitted(start, flux=FLUX, errors=True):
    dnds = 3 * start(flux) * SCATTER
    return TRFLSQFitter(calc_uncertainties=errors)(start, flux, dnds, weights=10 / dnds.value)


def edited(model):
    getattr(model, model.param_names[0]).value *= 1.001
    return model


@pytest.mark.parametrize("name", ["geach2017", "stach2018", "glenn2010_250", "hopkins2003"])
def test_a_citation_lasts_while_the_values_do(name, tmp_path):
    model = adb.published_counts(name, s_max=1 * u.Jy)
    citation, wavelength = model.citation, model.wavelength
    assert citation.startswith(name[:5].title())
    for twin in (model.copy(), pickle.loads(pickle.dumps(model)), through_asdf(model, tmp_path)):
        assert (twin.name, twin.citation, twin.wavelength) == (name, citation, wavelength)
        edited(twin)
        assert "citation" not in twin.meta
        assert (twin.name, twin.citation) == (f"{name} (changed)", None)
    scaled = model.scaled(2)
    assert (scaled.name, scaled.citation) == (f"{name} x 2", None)
    assert not {"citation", "wavelength"} & {*scaled.meta, *(model + scaled).meta}
    assert edited(scaled).name == f"{name} x 2 (changed)"
    assert model.citation == citation


def test_other_units_are_no_change_and_a_chosen_name_is_kept():
    model = adb.published_counts("geach2017")
    model.s0, model.n0, model.name = model.s0.quantity.to(u.Jy), model.n0.quantity.si, "mine"
    assert model.citation == "Geach et al. 2017"
    assert (edited(model).name, model.citation) == ("mine", None)


def test_a_refit_is_not_the_published_fit_but_answers_to_its_name():
    total = fitted(STARTS["sum"]())
    assert (total["geach2017"].name, total[0].citation) == ("geach2017 (changed)", None)


def test_a_scaled_table_is_not_its_file(tmp_path):
    (tmp_path / "n.csv").write_text("S_mJy,dnds_mJy_deg2\n1,9\n2,3\n")
    model = adb.TabulatedCounts.read(tmp_path / "n.csv")
    assert (model.name, model.scaled(3).name) == ("n.csv", "n.csv x 3")


def test_a_refit_stored_by_the_first_release_loses_its_citation(tmp_path):
    stored = VERSION_1.read_bytes()
    assert stored.count(b"value: 7180.0") == 2
    (tmp_path / "refit.asdf").write_bytes(stored.replace(b"value: 7180.0", b"value: 9180.0"))
    for path, citation in ((VERSION_1, "Geach et al. 2017"), (tmp_path / "refit.asdf", None)):
        with asdf.open(path) as file:
            assert file["population"].counts.citation == citation


@pytest.mark.parametrize("start", STARTS)
def test_scaled_errors_are_those_of_a_fit_to_scaled_data(start):
    moved = fitted(STARTS[start]()).scaled(2)
    direct = fitted(STARTS[start]().scaled(2), 2 * FLUX)
    assert_allclose(moved.cov_matrix.cov_matrix, direct.cov_matrix.cov_matrix, rtol=0.01)
    for name in direct.stds.param_names:
        assert_allclose([moved.stds[name], getattr(moved, name).std], direct.stds[name], rtol=0.01)


@pytest.mark.parametrize("start", STARTS)
def test_errors_are_stored_and_lapse_with_a_change(start, tmp_path):
    model = fitted(STARTS[start]())
    twin = through_asdf(model, tmp_path)
    assert_allclose(twin.cov_matrix.cov_matrix, model.cov_matrix.cov_matrix)
    assert_allclose(twin.stds.stds, model.stds.stds)
    together = np.kron(np.eye(2), twin.cov_matrix.cov_matrix)
    np.testing.assert_array_equal((model + twin).cov_matrix.cov_matrix, together)
    for changed in (edited(twin), edited(copy.deepcopy(model)), fitted(model, errors=False)):
        assert changed.cov_matrix is changed.stds is None
        assert getattr(changed, changed.param_names[0]).std is None
