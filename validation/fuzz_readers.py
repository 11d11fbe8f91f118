"""Damage tables of text at random, and check that reading gives a table or a clear error.

    python validation/fuzz_readers.py --cases 20000 --seed 1

An error is clear if it names the file and, unless astropy parsed the file, was raised by this
package on purpose. Each case has a cap on its time, and the process one on its memory (Unix only).
"""

import argparse
import random
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import astro_deboost as adb

SAMPLES = {
    "csv": 'Field 1\nid,name,flux [mJy],err\n1,"A, b",6.0,1.2\n2,c,--,1.2\n003,d,"1,234.5",NA\n',
    "semicolons": "sep=;\nid;S;e\n;mJy;mJy\n1;6,0 \u00b1 1,2;1\n2;<3,6;2\nTotal;9;3\n",
    "spaces": "# desc: a@@int b@@float c@@float\n1 6.0 +/- 1.2 3\n2 < 3.6 4\n%&!\n# z\n7 8\n",
    "selavy": (
        "#  island_id    flux_peak   rms_image        comment\n"
        "#         --   [mJy/beam]  [mJy/beam]               \n"
        "    island_1     5.000000    1.000000               \n"
        "    island_2     9.000000    1.000000     near a jet\n"
    ),
    "aegean": (
        "#Aegean version 2\n#isl,src bkg rms RA DEC RA err DEC err Peak err S_int err a err b err "
        "pa err flags\n(0001,00) 0.0 0.001 10:00:00 -30:00:00 150.0 0.1 -30.0 0.1 0.006 0.001 "
        "0.007 0.001 15.0 1.0 10.0 1.0 0.0 1.0 0000101\n"
    ),
    "vizier": (
        "#RESOURCE=yCat\n#Table\tt:\n#Name: J/t\n#Column\tS\t(F5.2)\t? Flux\t[ucd=phot.flux]\n"
        "Name\tS\te_S\n \t[mJy]\t10-3Jy\n----\t-\t-----\nJ1\t 0.8\t 1.2\nJ2\t\t\n\n#Table\tu:\n"
        "a;b\n;\n-;-\n1;2\n"
    ),
    "tabular": (
        "\\begin{table}\\caption{A \\& b} % c\n\\begin{tabular}{l r@{$\\pm$}l *{2}{c}}\\hline\n"
        "Name & \\multicolumn{2}{c}{$S_{850}$} & z & q\\\\\n & \\multicolumn{2}{c}{(mJy)} & & \\\\ "
        "\\hline\nJ1 & 6.0 & 1.2 & $2.3^{+0.2}_{-0.1}$ & 1.23(4) \\\\[2pt]\n"
        "J2 & $<3.6$ & & \\ldots & $(2\\pm1)\\times10^{-3}$\n\\end{tabular}\\end{table}\n"
    ),
    "deluxetable": (
        "\\begin{deluxetable*}{lc}\\tablecaption{T}\n\\tablehead{\\colhead{ID} & \\colhead{S} \\\\ "
        "& \\colhead{($\\mu$Jy)}}\n\\startdata\n\\cutinhead{North}\n1 & 6 (1)\\tablenotemark{a} "
        "\\\\\n2 & \\nodata\n\\enddata\n\\tablenotetext{a}{Blend}\n\\end{deluxetable*}\n"
    ),
    "aas": (
        "Table 1\nSources\n\nName\tS_850\tz\t\n\t(mJy)\t\t\n(1)\t(2)\t(3)\t\n"
        "J1\t6.0 +or- 1.2\tcdots\t\nJ2\t<3.6^a\t${2.3}_{-0.1}^{+0.2}$\t\n\nNotes.\n^a A limit.\n"
    ),
    "mrt": (
        "Title: T\n==========\nByte-by-byte Description of file: t.txt\n----------\n"
        " Bytes Format Units Label Explanations\n----------\n 1-  2 A2 --- Name Name\n"
        " 4-  7 F4.1 [mJy] S ?=-99 Flux\n----------\nNote (1): N\n----------\nJ1  0.8\nJ2  ---\n"
    ),
    "sextractor": "#  1 NUMBER Row\n#  2 FLUX_APER Sum [count]\n#  4 FLAGS F\n1 5.0 6.0 0\n",
}
PIECES = [
    *"{}[]()&\\$%^_~\"'#|;,:.-+<>*=@ \t\n0199aexX\u00b1\u2212\u00b2\u0663\x00",
    *("\\\\", "\\pm", "\\begin{tabular}", "\\end{tabular}", "\\multicolumn{9}{c}", "\\caption{"),
    *("\\startdata", "\\endhead", "\\phantom{", "*{99}{c}", "mJy", "[mJy]", "log(", "10^", "nan"),
    *("1e999", "999999999", "+/-", "---", "1,234", "  ", "\n\n", "#Table\t", "Table 1\n", "_{"),
]


def damaged(rng, longest):
    """A sample with a few pieces cut, added, moved, or repeated up to `longest` characters."""
    text = rng.choice(list(SAMPLES.values()))
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        start = rng.randrange(len(text) + 1)
        end = start + rng.choice([0, 1, 1, 2, 5, 30])
        piece = rng.choice([*3 * [rng.choice(PIECES)], "", text[start:end], _line(rng, text)])
        if rng.random() < 0.04:
            piece *= int(longest ** rng.random() ** 0.3) // (len(piece) or 1)
        text = text[:start] + piece + text[end:] if rng.random() < 0.97 else text[:start]
    return text


def _line(rng, text):
    return rng.choice(rng.choice([text, *SAMPLES.values()]).split("\n"))[:200] + "\n"


def outcome(path):
    """What reading a file comes to: "table", "refused", or else the fault."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", adb.DeboostWarning)
            adb.read_catalog(path)
    except Exception as error:
        cause = error.__cause__ or error
        frames = traceback.extract_tb(cause.__traceback__)
        is_meant = frames[-1].line.startswith("raise") and "astro_deboost" in frames[-1].filename
        is_astropy_s = any(re.search(r"astropy.io.ascii", frame.filename) for frame in frames)
        if isinstance(error, ValueError) and path.name in str(error) and (is_meant or is_astropy_s):
            return "refused"
        return f"{type(cause).__name__} in {Path(frames[-1].filename).name}:{frames[-1].lineno}"
    return "table"


class TooSlow(BaseException):
    """Passes through every handler of ordinary errors."""


def _stop(_signal, frame):
    raise TooSlow(f"too slow in {Path(frame.f_code.co_filename).name}:{frame.f_lineno}")


def main():
    import resource

    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--longest", type=int, default=100_000, help="characters in a repeat")
    parser.add_argument("--seconds", type=float, default=10, help="of processor time for a case")
    parser.add_argument("--gigabytes", type=float, default=2, help="of address space")
    args = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, 2 * (int(args.gigabytes * 2**30),))
    signal.signal(signal.SIGPROF, _stop)

    rng, outcomes, slowest = random.Random(args.seed), Counter(), 0.0
    folder = Path(tempfile.mkdtemp(prefix="fuzz_readers_"))
    path = folder / "case.txt"
    for case in range(args.cases):
        path.write_bytes(damaged(rng, args.longest).encode())
        start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, args.seconds)
        try:
            result = outcome(path)
        except TooSlow as error:
            result = str(error)
        signal.setitimer(signal.ITIMER_PROF, 0)
        slowest = max(slowest, time.process_time() - start)
        if result not in ("table", "refused") and result not in outcomes:
            print(result, path.rename(folder / f"{case}.txt"), flush=True)
        outcomes[result] += 1

    path.unlink(missing_ok=True)
    faults = args.cases - outcomes["table"] - outcomes["refused"]
    if not faults:
        folder.rmdir()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"{args.cases} cases: {outcomes['table']} read, {outcomes['refused']} refused, {faults} "
        f"faults. Slowest {slowest:.1f} s, peak memory {megabytes:.0f} MB, "
        f"{time.process_time():.0f} s of processor time in all."
    )
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
