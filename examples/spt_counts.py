"""Synchrotron and dust counts from the SPT catalogue, beside models. See docs/real_data.rst."""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from matplotlib.figure import Figure

import astro_deboost as adb
from astro_deboost import plot

AREA = 86.7 * u.deg**2
LEAST_SNR = 4.5
# Each band's frequency in GHz, that of the models which stand for it, and its bins in mJy.
BANDS = {
    "150": (152.0, 143, [6, 9, 15, 30, 100, 1000]),
    "220": (219.5, 217, [15, 22, 35, 100, 1000]),
}


def read_models(data, ghz):
    """The de Zotti and Bethermin counts, by the class that each describes."""
    radio = adb.TabulatedCounts.read(
        data / "counts" / f"Radio_model_counts_{ghz}GHz.txt",
        flux_unit="Jy",
        log_flux=True,
        dnds_column="dnds_total",
        dnds_unit="Jy1.5 / sr",
        log_dnds=True,
        euclidean=True,
    )
    dusty = adb.TabulatedCounts.read(
        data / "counts" / f"Bethermin_model_counts_{ghz}GHz.txt",
        flux_unit="Jy",
        dnds_unit="1 / (Jy sr)",
    )
    return {"synchrotron": radio, "dust": dusty}


def make_debooster(models):
    """The set-up of spt.toml."""
    common = {"beam": adb.Beam.pixel(1 * u.arcmin**2), "noise_kind": "total", "flux_unit": "mJy"}
    bands = [
        adb.Band(name, ghz * u.GHz, flux=f"S_{name}", noise=f"noise_{name}", **common)
        for name, (ghz, _, _) in BANDS.items()
    ]
    counts = {name: model["dust"] + model["synchrotron"] for name, model in models.items()}
    return adb.Debooster(
        bands,
        adb.DetectionBandPrior(counts, adb.UniformIndex(-3, 5)),
        likelihood="gaussian",
        alpha_threshold=1.66,
        calibration=[[0.001657, 0.001296], [0.001296, 0.007993]],
    )


def print_ratios(band, group, rows, model):
    for row in rows:
        low, high = row["flux_low"], row["flux_high"]
        expected = (model.cumulative(low) - model.cumulative(high)) / (high - low)
        ratio, p16, p84 = (float(row[k] / expected) for k in ("dnds", "dnds_p16", "dnds_p84"))
        span = f"{low.value:g} to {high.value:g}"
        interval = f"{p16:.2f} to {p84:.2f}"
        print(f"{band:5}{group:13}{span:13}{row['sources']:7.1f}{ratio:16.2f}  {interval}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--folder", type=Path, default=Path(), help="for spt_counts.png")
    arguments = parser.parse_args(argv)

    models = {name: read_models(arguments.data, ghz) for name, (_, ghz, _) in BANDS.items()}
    debooster = make_debooster(models)
    sources = adb.read_catalog(arguments.data / "spt" / "source_catalog_vieira09_3sigma.dat")
    figure = Figure(figsize=(10, 4), layout="constrained")
    print("GHz  class        flux [mJy]   sources  counts / model  68 % interval")
    for ax, (band, (_, _, bins)) in zip(figure.subplots(1, 2), BANDS.items(), strict=True):
        counts = adb.number_counts(
            debooster,
            sources,
            area=AREA,
            bins=np.array(bins) * u.mJy,
            snr_min=LEAST_SNR,
            band=band,
            by="spectral_class",
        )
        for group, model in models[band].items():
            plot.counts(counts, model, group=group, euclidean=True, ax=ax)
            print_ratios(band, group, counts[counts["group"] == group], model)
        ax.set_title(f"SPT at {band} GHz, with the de Zotti and Bethermin models", size="medium")
    figure.savefig(arguments.folder / "spt_counts.png", dpi=90)


if __name__ == "__main__":
    main()
