import os
import stat

import pytest

from astro_deboost._support import _files
from astro_deboost._support._files import atomic_write, require_memory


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


def test_memory_limit_is_half_of_the_container_s(tmp_path, monkeypatch):
    unlimited, limited = tmp_path / "a", tmp_path / "b"
    unlimited.write_text("max\n")
    limited.write_text("400000000\n")
    monkeypatch.setattr(_files, "_CGROUP_LIMITS", (unlimited, limited, tmp_path / "absent"))
    require_memory(2e8, "the cube", "use fewer sources")
    with pytest.raises(MemoryError, match=r"The cube would take 0.3 GB.* 0.4 GB. Use fewer sour"):
        require_memory(3e8, "the cube", "use fewer sources")
