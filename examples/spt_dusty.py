"""Deboost SPT's dusty galaxies (Reuter et al. 2020) in nine bands, as in docs/real_data.rst."""

import argparse
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.modeling.physical_models import BlackBody
from matplotlib.figure import Figure
from scipy import stats

import astro_deboost as adb
from astro_deboost import plot

# Each band's name in the table, its wavelength in microns, and a nominal FWHM in arcseconds.
BANDS = {
    "3mm": (3000, 4),
    "2mm": (1972, 70),  # 152.0 GHz
    "1mm": (1366, 60),  # 219.5 GHz
    "870": (870, 20),
    "500": (500, 37),
    "350": (350, 25),
    "250": (250, 18),
    "160": (160, 11),
    "100": (100, 7),
}
SURVEY = ("2mm", "1mm")  # The others are follow-up.
CALIBRATION = 0.07
REDSHIFT, BETA = stats.lognorm(0.35, scale=3.8), stats.norm(2.0, 0.25)


def make_bands():
    return [
        adb.Band(
            name,
            microns * u.um,
            beam=fwhm * u.arcsec,
            flux=f"S_{name}",
            noise=f"err_{name}",
            noise_kind="total",
            flux_unit=u.mJy,
            measured_at="detection" if name in SURVEY else "source",
        )
        for name, (microns, fwhm) in BANDS.items()
    ]


def thin_dust():
    return adb.GreybodySpectra(stats.lognorm(0.2, scale=38), BETA, REDSHIFT)


def thick_dust(size=2000):
    """Dust that is opaque below about 100 microns, with a warmer part that fills in the mid-IR."""
    rng, shape = np.random.default_rng(0), (size, 1)
    observed = np.geomspace(100, 3000, 60) * u.um
    rest = observed / (1 + REDSHIFT.rvs(shape, rng))
    kelvin = rng.lognormal(np.log(50), 0.2, shape) * u.K
    depth = (rng.lognormal(np.log(100), 0.4, shape) * u.um / rest).value ** BETA.rvs(shape, rng)
    warm = rng.lognormal(np.log(0.003), 1.0, shape) * BlackBody(2.5 * kelvin)(rest)
    return adb.TemplateSpectra(observed, -np.expm1(-depth) * (BlackBody(kelvin)(rest) + warm))


def make_debooster(data, spectra):
    path = data / "counts" / "Bethermin_model_counts_217GHz.txt"
    counts = adb.TabulatedCounts.read(path, flux_unit="Jy", dnds_unit="1 / (Jy sr)")
    bands, prior = make_bands(), adb.DetectionBandPrior({"1mm": counts}, spectra)
    calibration = CALIBRATION**2 * np.eye(len(bands))
    return adb.Debooster(bands, prior, detection_band="1mm", calibration=calibration)


def has(table, flag):
    return table["deboost_flags"] & flag > 0


def print_fits(label, table):
    poor = table[has(table, adb.Flag.POOR_FIT)]
    print(
        f"{label}: p_fit is below 0.05 for {np.sum(table['p_fit'] < 0.05)} of {len(table)}; "
        f"{has(table, adb.Flag.NOT_CONVERGED).sum()} not converged; {len(poor)} flagged POOR_FIT"
    )
    for start in range(0, len(poor), 7):
        print("  " + " ".join(poor["Source"][start : start + 7]))


def print_boosting(table):
    measured, snr = table["S_1mm"], table["S_1mm"] / table["err_1mm"]
    deboosted = table["flux_deboosted_1mm"].to_value(u.mJy)
    error = (table["flux_deboosted_1mm_p84"] - table["flux_deboosted_1mm_p16"]).to_value(u.mJy) / 2
    print("S/N at 1.4 mm  sources  table / deboosted  error / table's")
    for low, high in ((0, 3), (3, 4.5), (4.5, 6), (6, np.inf), (0, np.inf)):
        if not (rows := (snr >= low) & (snr < high)).any():
            continue
        print(
            f"{f'{low:g} to {high:g}':13} {rows.sum():8} "
            f"{np.median((measured / deboosted)[rows]):18.2f} "
            f"{np.median((error / table['err_1mm'])[rows]):16.2f}"
        )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--folder", type=Path, default=Path(), help="for the table and the figure")
    options = parser.parse_args(argv)

    sources = adb.read_catalog(options.data / "spt" / "reuter2020_table_d1.txt")
    for label, spectra in (("Thin dust", thin_dust()), ("Thick dust", thick_dust())):
        debooster = make_debooster(options.data, spectra)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* rows are flagged", adb.DeboostWarning)
            table = debooster(sources)
        print_fits(label, table)
    print_boosting(table)
    adb.write_catalog(table, options.folder / "spt_dusty.ecsv", overwrite=True)

    figure = Figure(figsize=(12, 4), layout="constrained")
    order, faintest = np.argsort(table["p_fit"]), np.argmin(table["S_1mm"])
    rows = order[len(order) // 2], faintest, order[order != faintest][0]
    for ax, row in zip(figure.subplots(1, 3), rows, strict=True):
        plot.spectrum(debooster, sources, row, ax=ax)
        ax.set_title(f"{table['Source'][row]}: p_fit = {table['p_fit'][row]:.2g}")
    figure.savefig(options.folder / "spt_dusty.png", dpi=75)


if __name__ == "__main__":
    main()
