import pytest

from fastfgm.reports import files


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "out.html"
    path.write_text("old")

    def fail(_):
        raise ValueError("the disk is gone")

    monkeypatch.setattr(files.os, "fsync", fail)
    with pytest.raises(ValueError, match="the disk is gone"):
        files.write_whole(path, b"new")
    assert [(own.name, own.read_text()) for own in path.parent.iterdir()] == [("out.html", "old")]
