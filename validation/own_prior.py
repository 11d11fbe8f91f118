"""Mock surveys that start from wrong counts, fit their own, and are deboosted with them.

python validation/own_prior.py [CASE ...] [--surveys 60] [--first 0]
python validation/own_prior.py --check [CASE ...]
"""

import argparse
import dataclasses
import re
import time
import warnings
from collections import Counter

import astropy.units as u
import numpy as np
from maps import LEVELS, Field, report, score

import astro_deboost as adb

GEACH = adb.published_counts("geach2017", s_min=0.1 * u.mJy, s_max=100 * u.mJy)
HOPKINS = adb.published_counts("hopkins2003", s_min=0.01 * u.mJy, s_max=1 * u.Jy)
GLENN = adb.published_counts("glenn2010_250", s_min=0.5 * u.mJy, s_max=1 * u.Jy)
CLUSTERING = adb.PowerLawClustering(0.05, 1 * u.arcmin, 0.8)
SIZES = adb.LogNormalSizes(5 * u.arcsec, 0.5)


@dataclasses.dataclass
class Case:
    """Angles are in arcsec and fluxes in mJy. Without ``knots``, the truth's own form is fitted."""

    truth: object
    fwhm: float
    pixel: float
    noise: float  # of a pixel
    threshold: float
    pivot: float  # the flux at which the start is wrong by a factor of two to three
    knots: tuple = ()
    is_smooth: bool = False  # the noise is correlated like the beam, and has no error map
    rim: float = 1.0  # the noise at the corners, over that at the centre
    stated: float = 1.0  # the errors that the file gives, over the true ones
    structure: dict = dataclasses.field(
        default_factory=dict
    )  # for which the package's own simulator is used

    def sky(self, field, rng):
        """The sources, and their image."""
        if not self.structure:
            sources = field.draw(self.truth, rng)
            return sources, field.observe(*sources, self.fwhm)
        beam, pixel = self.fwhm * u.arcsec, self.pixel * u.arcsec
        none = np.full(field.shape, 1e-6) * u.mJy
        band = adb.Band("a", None, beam=beam, noise=none, pixel_scale=pixel)
        tile = adb.simulate(band, self.truth, rng=rng, white_noise=True, **self.structure)[0]
        table = tile.truth
        places = field.wcs.pixel_to_world_values(table["x"], table["y"])
        return (*places, table["flux"].to_value(u.mJy)), tile.maps["a"].to_value(u.mJy)

    def observe(self, area, rng):
        side = 2 * round(1800 * area**0.5 / self.pixel / 16) * 16
        field = Field((side, side), self.pixel)
        sources, image = self.sky(field, rng)
        if self.is_smooth:
            hdus = field.hdus(
                image + self.noise * field.noise(field.beam_transform(self.fwhm), rng)
            )
        else:
            across = np.linspace(-1, 1, side) ** 2 / 2
            error = self.noise * (1 + (self.rim - 1) * (across + across[:, None]))
            image += error * rng.standard_normal(field.shape)
            hdus = field.hdus(image - image.mean(), self.stated * error)
        return adb.read_map(hdus, beam=self.fwhm * u.arcsec), sources

    def wrong(self, factor, tilt, stretch=1.0):
        """The truth times ``factor`` at the pivot, steeper by ``tilt``, with its cut-off moved."""
        limits, pivot = {"s_min": self.truth.s_min, "s_max": self.truth.s_max}, self.pivot * u.mJy
        if self.knots:
            knots = self.knots * u.mJy
            return adb.SplineCounts(knots, factor * self.truth(knots) * (knots / pivot) ** -tilt)
        n0, s0, slope = self.truth.n0.quantity, self.truth.s0.quantity, self.truth.slope.value
        shape = adb.SchechterCounts(n0, stretch * s0, slope + tilt, **limits)
        shape.n0.value *= factor * (self.truth(pivot) / shape(pivot)).to_value(u.one)
        return shape

    def start(self, rng):
        signs = rng.choice([-1, 1], 3)
        factor, tilt = rng.uniform(2, 3) ** signs[0], rng.uniform(0.2, 0.4) * signs[1]
        return self.wrong(factor, tilt, 1.3 ** signs[2]), "high" if factor > 1 else "low"


RADIO_KNOTS = (0.01, 0.05, 0.1, 0.2, 0.4, 1, 3, 10, 100, 1000)
SPIRE_KNOTS = (0.5, 2, 5, 10, 20, 45, 100, 200, 450, 1000)
CASES = {
    "schechter": Case(GEACH, 14.8, 4, 2.5, 4, 5),
    "radio": Case(HOPKINS, 12, 4, 0.03, 4, 0.15, RADIO_KNOTS, is_smooth=True),
    "uneven": Case(GEACH, 14.8, 4, 1.8, 4, 5, rim=3),
    "confused": Case(GLENN, 18, 6, 6, 4, 25, SPIRE_KNOTS),
    "wrong_noise": Case(GEACH, 14.8, 4, 5, 4, 7, stated=0.95),
    "clustered": Case(GEACH, 14.8, 4, 2.5, 4, 5, structure={"clustering": CLUSTERING}),
    "resolved": Case(HOPKINS, 12, 4, 0.03, 4, 0.15, RADIO_KNOTS, True, structure={"sizes": SIZES}),
}


def pulls(case, fitted):
    """Each parameter's distance from the truth, in its own errors. Those with a unit are logs."""
    true = case.wrong(1, 0)
    result = {}
    for name in fitted.param_names:
        found, wanted = getattr(fitted, name), getattr(true, name)
        miss = found.value - wanted.value
        if found.unit is not None:
            miss = found.value * np.log(found.quantity / wanted.quantity).value
        result[name] = miss / found.std
    return result


def one_survey(case, seed):
    rng = np.random.default_rng(seed)
    sky, sources = case.observe(rng.uniform(0.3, 1), rng)
    start, side = case.start(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adb.DeboostWarning)
        found = adb.detect(sky, case.threshold, start, progress=False, **case.structure)
    options = {"percentiles": LEVELS, **case.structure}
    debooster, clock = adb.Debooster(found.bands, start, **options), time.process_time()
    how = {"area": found.area, "snr_min": case.threshold, "image": found.maps, "progress": False}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", adb.DeboostWarning)
        fitted = adb.fit_counts(debooster, found.sources, **how)
        seconds = time.process_time() - clock
        doubts = [text for each in said if "flagged" not in (text := str(each.message))]
        own = adb.Debooster(found.bands, fitted, prior_uncertainty=True, **options)
        ranks = [score(each(found.sources), sources, rng)[""] for each in (debooster, own)]
    return ranks, pulls(case, fitted), seconds, doubts, side


def summarise(name, results):
    ranks, misses, seconds, doubts, sides = zip(*results, strict=True)
    print(f"{name}: {len(results)} surveys, {np.mean(seconds):.1f} CPU s a fit")
    print(f"{'prior':16}{'S/N':12}sources coverage     KS")
    for label, each in zip(("start", "own"), zip(*ranks, strict=True), strict=True):
        for side in sorted(set(sides)):
            chosen = [one for one, its in zip(each, sides, strict=True) if its == side]
            report(f"{label}, {side}", CASES[name].threshold, *np.hstack(chosen))
    report("own, all", CASES[name].threshold, *np.hstack(each))
    print("parameter   % within 1 sigma  mean pull  rms pull")
    columns = {key: np.array([each[key] for each in misses]) for key in misses[0]}
    for key, pull in (columns | {"all": np.hstack(list(columns.values()))}).items():
        rms = np.mean(pull**2) ** 0.5
        print(f"{key:12}{100 * np.mean(abs(pull) < 1):16.0f}{pull.mean():11.2f}{rms:10.2f}")
    kinds = Counter(re.split(r"[\d(\[]", text)[0][:60] for each in doubts for text in each)
    for text, number in kinds.items():
        print(f"{number} warned: {text}...")


def check(name, seeds):
    """How often detect says that a prior does not describe the map."""
    case, warned = CASES[name], Counter()
    priors = [(1, 0), (1.25, 0.15), (0.8, -0.15), (2, 0), (1 / 2, 0), (3, 0), (1 / 3, 0)]
    for rng in map(np.random.default_rng, seeds):
        sky = case.observe(rng.uniform(0.3, 1), rng)[0]
        for prior in priors:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", adb.DeboostWarning)
                adb.detect(sky, 5, case.wrong(*prior), progress=False, **case.structure)
            warned[prior] += any("fit_counts" in str(each.message) for each in said)
    shares = (f"x {f:.2f} {t:+.2f}: {100 * warned[f, t] / len(seeds):3.0f} %" for f, t in priors)
    print(f"{name:12}", "  ".join(shares), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--surveys", type=int, default=60, help="of each case")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--check", action="store_true", help="count detect's warnings instead")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.surveys)
    for name in arguments.cases or CASES:
        if arguments.check:
            check(name, seeds)
        else:
            summarise(name, [one_survey(CASES[name], seed) for seed in seeds])


if __name__ == "__main__":
    main()
