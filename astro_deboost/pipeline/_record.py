"""The record of a set-up that goes with each result."""

from astro_deboost._support._types import Metadata
from astro_deboost._version import __version__
from astro_deboost.catalog._measurements import Measurements
from astro_deboost.inference.likelihoods import LIKELIHOODS
from astro_deboost.instrument._resolved import Noise
from astro_deboost.io._meta import numbered_lines, plain_text, stored_lines
from astro_deboost.models._describe import describe
from astro_deboost.models._population import PriorLike
from astro_deboost.models._record import prior_record

from ._options import Options
from ._uncertain_prior import UncertainPrior

# The version of the columns, the cube's layout and these keys. See the docs on conventions.
RESULT_FORMAT = 1
_MEAN_IN_WORDS = {"mean": "subtracted", "none": "kept", "clipped": "clipped"}


def describe_setup(
    measured: Measurements, prior: PriorLike, options: Options, uncertain: UncertainPrior | None
) -> Metadata:
    """Short upper-case keys and ASCII values, which FITS, ECSV and netCDF all keep."""
    bands = measured.bands
    means = [_MEAN_IN_WORDS[band.subtracted] for band in bands]
    record = {
        "DBVERS": __version__,
        "DBFORMAT": RESULT_FORMAT,
        "DBPRIOR": prior_record(prior, uncertain.counts if uncertain else ()),
        "DBMEAN": ", ".join(means if len(set(means)) > 1 else means[:1]),
    }
    for number, band in enumerate(bands):
        likelihood = options.likelihood_name(band.beam, len(bands))
        if LIKELIHOODS[likelihood].reads_peaks:
            likelihood += f" within {options.radius(band):.4g} arcsec"
        noise = measured.noise_columns[number] or "varying"
        if isinstance(band.noise, Noise) and band.noise.is_level:
            noise = str(band.noise.stated)
        record[f"DBBAND{number + 1}"] = (
            f"{band.name}; spectral {band.spectral}; flux {measured.columns[number]}; "
            f"{'total' if band.noise_is_total else 'instrumental'} noise {noise}; {band.beam}; "
            f"likelihood {likelihood}{'; measured at the source' * band.at_source}"
        ) + ("" if band.epoch is None else f"; epoch {band.epoch}")
        if band.integrated_flux is not None:
            record[f"DBTOTAL{number + 1}"] = band.integrated_flux
    if uncertain:
        names = "; ".join(", ".join(counts.names) or "none" for counts in uncertain.counts)
        record["DBUNCERT"] = f"averaged over the covariance of {names}"
    if len(bands) > 1:
        record |= {"DBDETECT": options.detection_band, "DBALPHA": options.alpha_threshold}
    for key, matrix in (("DBNCORR", options.noise_correlation), ("DBCALIB", options.calibration)):
        if matrix is not None:
            record[key] = str(matrix.tolist())
    for key, model in (("DBCLUST", options.clustering), ("DBSIZES", options.sizes)):
        if model is not None:
            record[key] = describe(model).replace("'", '"')
    record = {key: plain_text(v) if isinstance(v, str) else v for key, v in record.items()}
    return record | numbered_lines("DBNOTE", explanation(measured, options))


def explanation(measured: Measurements, options: Options) -> list[str]:
    """How the table was read, a sentence an item."""
    sentences = [
        f"Band {band.name}: {sentence}" if len(measured.bands) > 1 else sentence
        for band, notes in zip(measured.bands, measured.notes, strict=True)
        for sentence in notes.sentences
    ]
    if options.structure.clustering is not None:
        sentences.append(
            "The sources are clustered, which adds to the confusion and gives each one more "
            f"neighbours. Their w(theta) is {describe(options.clustering)}."
        )
    return sentences


def recorded_explanation(record: Metadata) -> list[str]:
    return stored_lines("DBMAP", record) + stored_lines("DBNOTE", record)
