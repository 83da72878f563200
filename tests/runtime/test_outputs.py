import errno
import os
import shutil

import pytest

from bedres import BedresError
from bedres.runtime.outputs import Workspace, claim


def write(path, text, **options):
    with claim(path, **{"overwrite": False} | options) as space:
        space.staged.write_text(text)


def test_an_output_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "new" / "out"
    write(path, "first")
    with pytest.raises(BedresError, match="--overwrite"):
        write(path, "second")
    assert path.read_text() == "first"
    write(path, "second", overwrite=True)
    assert path.read_text() == "second"
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_keeps_the_earlier_output(tmp_path):
    path = tmp_path / "out"
    write(path, "first")
    with pytest.raises(BedresError, match="disk is full"), claim(path, overwrite=True) as space:
        space.staged.write_text("sec")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert path.read_text() == "first"
    assert list(tmp_path.iterdir()) == [path]


def test_a_second_run_is_refused_and_the_first_unharmed(tmp_path):
    path = tmp_path / "out"
    with claim(path, overwrite=True) as space:
        space.staged.write_text("first")
        with pytest.raises(BedresError, match="another bedres run"):
            write(path, "second", overwrite=True)
    assert path.read_text() == "first"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_without_locks_a_run_warns_and_a_killed_one_resumes(tmp_path, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    path, killed = tmp_path / "first" / "out", tmp_path / "killed" / "out"
    with claim(path, overwrite=False) as space:
        (space.saved / "hours").touch()
        shutil.copytree(path.parent, killed.parent)
        space.staged.write_text("first")
    write(killed, "resumed", resume=True)
    assert (path.read_text(), killed.read_text()) == ("first", "resumed")
    assert caplog.text.count("has no locks") == 2
    assert list(killed.parent.iterdir()) == [killed]


def test_inputs_and_other_folders_are_never_replaced(tmp_path):
    precious = tmp_path / "thesis.tex"
    precious.write_text("years")
    with pytest.raises(BedresError, match="an input"):
        write(precious, "", overwrite=True, inputs=[precious])
    with pytest.raises(BedresError, match="holds other files"):
        write(tmp_path, "", overwrite=True, marker="model.json")
    with pytest.raises(BedresError, match="is a folder"):
        write(tmp_path, "", overwrite=True)
    assert precious.read_text() == "years"


def test_saved_work_is_not_thrown_away_unasked(tmp_path):
    path = tmp_path / "out"
    with pytest.raises(KeyboardInterrupt), claim(path, overwrite=False) as space:
        (space.saved / "hours").touch()
        raise KeyboardInterrupt
    with pytest.raises(BedresError, match="--resume"):
        write(path, "")
    assert (space.saved / "hours").exists()


def test_a_folder_that_a_kill_left_set_aside_comes_back(tmp_path):
    space = Workspace(tmp_path / "model")
    space.previous.mkdir(parents=True)
    (space.previous / "model.json").write_text("earlier")
    with pytest.raises(BedresError, match="already exists"):
        write(space.target, "", marker="model.json")
    assert (space.target / "model.json").read_text() == "earlier"


def test_replacing_a_folder_keeps_the_user_s_files_in_it(tmp_path):
    model = tmp_path / "model"
    model.mkdir()
    for name in ("model.json", "notes.txt"):
        (model / name).write_text("earlier")
    with claim(model, overwrite=True, marker="model.json") as space:
        space.staged.mkdir()
        (space.staged / "model.json").write_text("later")
    assert [path.read_text() for path in sorted(model.iterdir())] == ["later", "earlier"]


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (OSError(errno.EDQUOT, os.strerror(errno.EDQUOT)), "quota is used up"),
        (OSError(errno.EROFS, os.strerror(errno.EROFS)), "read-only"),
        (OSError(errno.EACCES, os.strerror(errno.EACCES)), "may not write"),
        (OSError(errno.EFBIG, os.strerror(errno.EFBIG)), "ulimit -f"),
        (RuntimeError("NetCDF: HDF error"), "The disk has space"),
    ],
)
def test_a_failed_write_names_its_cause(tmp_path, error, cause):
    with pytest.raises(BedresError, match=cause), claim(tmp_path / "out", overwrite=False):
        raise error


def test_a_path_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BedresError, match="A file stands where a folder"):
        write(tmp_path / "file" / "out", "")
    with pytest.raises(BedresError, match="name is too long"):
        write(tmp_path / ("a" * 300), "")
