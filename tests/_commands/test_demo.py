import sys
from functools import cache

import numpy as np
import pytest

import astro_deboost as adb
from astro_deboost._commands import _demo
from astro_deboost.cli import main

observe_once = cache(_demo._observe)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_demo, "_observe", observe_once)


def test_deboosting_removes_the_bias(tmp_path, capsys):
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    table = adb.read_catalog("deboost_demo.ecsv")
    truth = table["true_flux"]
    raw, bias = (np.median(table[name] - truth).value for name in ("peak_value", "flux_deboosted"))
    covered = np.mean((table["flux_deboosted_p16"] < truth) & (truth < table["flux_deboosted_p84"]))
    assert raw > 2
    assert abs(bias) < 0.4
    assert abs(covered - 0.68) < 3 * np.sqrt(0.68 * 0.32 / len(table))
    assert f"all {len(table)} {raw:+.2f} {bias:+.2f} {100 * covered:.0f} %" in " ".join(out.split())
    assert (tmp_path / "deboost_demo.png").read_bytes().startswith(b"\x89PNG")
    assert not err


def test_a_second_run_prints_the_results_and_keeps_the_files(tmp_path, capsys):
    for suffix in ("ecsv", "png"):
        (tmp_path / f"deboost_demo.{suffix}").write_text("mine")
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    assert "deboosted bias" in out
    assert out.count("--overwrite") == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine", "mine"]


def test_without_matplotlib_the_table_is_still_written(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    (tmp_path / "there").mkdir()
    (tmp_path / "there" / "deboost_demo.ecsv").write_text("old")
    assert main(["demo", "--folder", "there", "--overwrite"]) == 0
    assert "pip install matplotlib" in capsys.readouterr().out
    (table,) = (tmp_path / "there").iterdir()
    assert len(adb.read_catalog(table)) > 100
