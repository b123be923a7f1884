import os

import pytest

from tfhybrid import InputError
from tfhybrid.storage.atomic import remove_leftovers, replacing


def test_a_file_changes_only_when_the_block_ends(tmp_path):
    path = tmp_path / "a.nc"
    path.write_text("old")
    with replacing(path) as temporary:
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".nc")
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_keeps_the_old_file_and_leaves_nothing(tmp_path, failure):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(failure), replacing(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_replaces_a_folder_and_a_file_does_not(tmp_path):
    path = tmp_path / "deep" / "model"
    for name in ("first", "second"):
        with replacing(path) as temporary:
            temporary.mkdir()
            (temporary / name).write_text(name)
    with pytest.raises(OSError), replacing(path) as temporary:
        temporary.write_text("file")
    assert sorted(path.parent.rglob("*")) == [path, path / "second"]


def test_links_are_written_through_and_pipes_refused(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with replacing(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "real").read_text() == "new"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="neither"), replacing(tmp_path / "pipe"):
        pass


def test_leftovers_of_a_killed_writer_are_removed(tmp_path):
    (tmp_path / "kept").touch()
    unfinished = replacing(tmp_path / "a")
    unfinished.__enter__().touch()
    remove_leftovers(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["kept"]
