import errno
import os
import shutil
from pathlib import Path

import pytest

from bedres import BedresError
from bedres.runtime import outputs, publishing
from bedres.runtime.outputs import Kind, Workspace, claim

MODEL = Kind(marker="model.json")


@pytest.fixture(autouse=True)
def signed_texts(monkeypatch):
    """Here any text is one of ours, but for one that says "mine"."""
    for module in (outputs, publishing):
        monkeypatch.setattr(
            module, "written_by_bedres", lambda path: path.is_file() and path.read_text() != "mine"
        )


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
    with pytest.raises(BedresError, match="No space left"), claim(path, overwrite=True) as space:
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
        write(tmp_path, "", overwrite=True, kind=MODEL)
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
        write(space.target, "", kind=MODEL)
    assert (space.target / "model.json").read_text() == "earlier"


def test_replacing_a_folder_keeps_the_user_s_files_in_it(tmp_path):
    model = tmp_path / "model"
    model.mkdir()
    for name in ("model.json", "notes.txt"):
        (model / name).write_text("earlier")
    with claim(model, overwrite=True, kind=MODEL) as space:
        space.staged.mkdir()
        (space.staged / "model.json").write_text("later")
    assert [path.read_text() for path in sorted(model.iterdir())] == ["later", "earlier"]


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (OSError(errno.EDQUOT, os.strerror(errno.EDQUOT)), "quota exceeded"),
        (OSError(errno.EROFS, os.strerror(errno.EROFS)), "Read-only"),
        (OSError(errno.EACCES, os.strerror(errno.EACCES)), "Permission denied"),
        (OSError(errno.EFBIG, os.strerror(errno.EFBIG)), "File too large"),
        (RuntimeError("NetCDF: HDF error"), "HDF error.*the disk, your quota"),
    ],
)
def test_a_failed_write_names_its_cause(tmp_path, error, cause):
    with pytest.raises(BedresError, match=cause), claim(tmp_path / "out", overwrite=False):
        raise error


def test_a_path_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BedresError, match="file/out: could not be written"):
        write(tmp_path / "file" / "out", "")
    with pytest.raises(BedresError, match="name too long"):
        write(tmp_path / ("a" * 300), "")


BED = Kind(suffixes=(".csv", ".png"))


def write_result(path, text, suffixes=BED.suffixes, **options):
    with claim(path, kind=BED, **{"overwrite": True} | options) as space:
        space.staged.write_text(text)
        for suffix in suffixes:
            (space.companions / path.with_suffix(suffix).name).write_text(text)


def texts(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("kill_at", range(5))
def test_a_result_is_of_one_run_wherever_it_is_killed(tmp_path, monkeypatch, kill_at):
    """A kill runs no cleaning up, so the folder is copied as it stands before each move."""
    folder, killed = tmp_path / "run", tmp_path / "killed"
    write_result(folder / "bed.nc", "old")
    moves = iter(range(99))

    def watched(real):
        def move(path, *rest, **options):
            if path.exists() and next(moves) == kill_at:
                shutil.copytree(folder, killed)
            return real(path, *rest, **options)

        return move

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, watched(getattr(Path, name)))
        write_result(folder / "bed.nc", "new")
    (run,) = set(texts(killed).values())
    assert run == ("old" if kill_at < 3 else "new")
    outputs.tidy(killed / "bed.nc", BED)
    assert set(texts(killed).values()) == {run}
    assert run == "old" or len(texts(killed)) == 3


def test_no_companion_is_replaced_unasked_or_outlives_its_run(tmp_path):
    write_result(tmp_path / "bed.nc", "old")
    with pytest.raises(BedresError, match=r"bed\.csv: already exists"):
        write_result(tmp_path / "bed.tif", "new", overwrite=False)
    (tmp_path / "bed.png").write_text("mine")
    (tmp_path / "bed.nc").chmod(0o600)
    write_result(tmp_path / "bed.nc", "new", [".png"])
    assert texts(tmp_path) == {"bed.nc": "new", "bed.png": "mine"}
    assert (tmp_path / "bed.nc").stat().st_mode & 0o777 == 0o600


def test_the_users_files_come_back_into_a_folder_after_a_kill(tmp_path):
    space = Workspace(tmp_path / "model")
    for folder, name in ((space.previous, "notes.txt"), (space.target, "model.json")):
        folder.mkdir(parents=True)
        (folder / name).write_text(name)
    outputs.tidy(space.target, MODEL)
    assert sorted(texts(space.target)) == ["model.json", "notes.txt"]
