import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from astro_deboost._support._files import (
    SharedFileError,
    atomic_write,
    inputs_protected,
    reserve_output,
)


def test_file_appears_only_at_the_end_with_ordinary_permissions(tmp_path):
    target, ordinary = tmp_path / "out.fits.gz", tmp_path / "ordinary"
    ordinary.touch()
    with atomic_write(target, overwrite=False) as draft:
        draft.write_text("whole")
        assert draft.name == target.name
        assert not target.exists()
    assert target.read_text() == "whole"
    assert target.stat().st_mode == ordinary.stat().st_mode
    assert set(tmp_path.iterdir()) == {target, ordinary}


def write(path, text, overwrite=True, then=lambda: None):
    with atomic_write(path, overwrite=overwrite) as draft:
        draft.write_text(text)
        then()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_failure_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    def fail():
        raise failure

    target = tmp_path / "out"
    target.write_text("old")
    with pytest.raises(failure):
        write(target, "half", then=fail)
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


def test_existing_file_is_kept_even_if_it_appears_meanwhile(tmp_path):
    target = tmp_path / "out"
    with pytest.raises(FileExistsError, match="overwrite"):
        write(target, "ours", overwrite=False, then=lambda: target.write_text("theirs"))
    assert target.read_text() == "theirs"


@pytest.mark.skipif(os.name != "posix", reason="needs links and POSIX permissions")
def test_overwriting_follows_a_link_and_keeps_the_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(mode=0o600)
    link.symlink_to(real)
    write(link, "new")
    assert link.is_symlink()
    assert real.read_text() == "new"
    assert stat.S_IMODE(real.stat().st_mode) == 0o600


def test_impossible_targets(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder"):
        write(tmp_path / "absent" / "out", "")
    with pytest.raises(OSError, match="not an ordinary file"):
        write(tmp_path, "")


posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and links")


def start_writing(folder, before, during):
    """The exit status of a program that does something in the middle of a write."""
    program = f"""
import os, signal, sys
from astro_deboost._support._files import atomic_write
{before}
with atomic_write(sys.argv[1], overwrite=True) as draft:
    draft.write_text("half")
    {during}
    draft.write_text("whole")
"""
    (folder / "out").write_text("old")
    return subprocess.run([sys.executable, "-c", program, folder / "out"], check=False).returncode


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_process_as_usual_and_leaves_no_draft(tmp_path, name):
    before = f"signal.signal(signal.{name}, signal.SIG_DFL)"
    status = start_writing(tmp_path, before, f"os.kill(os.getpid(), signal.{name})")
    assert status == -getattr(signal, name)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@posix
def test_a_signal_that_is_ignored_as_under_nohup_stays_so(tmp_path):
    before = "signal.signal(signal.SIGHUP, signal.SIG_IGN)"
    assert start_writing(tmp_path, before, "os.kill(os.getpid(), signal.SIGHUP)") == 0
    assert [file.read_text() for file in tmp_path.iterdir()] == ["whole"]


def test_handlers_are_put_back_and_any_thread_may_write(tmp_path):
    before = signal.getsignal(signal.SIGTERM)
    write(tmp_path / "a", "main")
    assert signal.getsignal(signal.SIGTERM) == before
    with ThreadPoolExecutor() as pool:
        pool.submit(write, tmp_path / "b", "thread").result()
    assert (tmp_path / "b").read_text() == "thread"


def test_a_file_is_protected_whoever_opens_it_and_only_within_the_block(tmp_path):
    source = tmp_path / "map.npy"
    np.save(source, [1.0])
    with inputs_protected(), ThreadPoolExecutor() as pool:
        pool.submit(np.load, source).result()
        with pytest.raises(SharedFileError, match="never overwritten"):
            write(source, "lost")
    assert np.load(source) == [1.0]
    write(source, "replaced")
    assert source.read_text() == "replaced"


def test_a_command_cannot_write_one_file_twice(tmp_path):
    with inputs_protected():
        write(tmp_path / "out", "first")
        with pytest.raises(SharedFileError):
            write(tmp_path / "out", "second")
    assert (tmp_path / "out").read_text() == "first"


def test_a_file_that_inherits_a_replaced_outputs_number_is_no_output(tmp_path):
    output, heir = tmp_path / "out.txt", tmp_path / "heir.txt"
    output.write_text("old")
    heir.hardlink_to(output)
    with inputs_protected():
        reserve_output(output, overwrite=True)
        with atomic_write(output, overwrite=True) as draft:
            draft.write_text("new")
        assert heir.read_text() == "old"
