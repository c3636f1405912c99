import errno
import os

import pytest

import jaxflu as jf
from jaxflu.cli.output import staged


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def write_results(out):
    with staged(out) as folder:
        for name in ("a.csv", "b.csv", "new.png", "summary.json"):
            (folder / name).write_text("new")


@pytest.fixture
def out(tmp_path):
    for name in ("a.csv", "b.csv", "summary.json", "notes.txt"):
        (tmp_path / name).write_text("old")
    return tmp_path


def refuse(monkeypatch, refused, error):
    replace = os.replace

    def guarded(source, target):
        if refused(target):
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", guarded)


def test_results_are_replaced_and_other_files_stay(out):
    write_results(out)
    new = dict.fromkeys(("a.csv", "b.csv", "new.png", "summary.json"), "new")
    assert contents(out) == new | {"notes.txt": "old"}


@pytest.mark.parametrize("name", ["a.csv", "b.csv", "new.png", "summary.json"])
@pytest.mark.parametrize("error", [PermissionError(errno.EACCES, "in use"), KeyboardInterrupt()])
def test_if_one_file_cannot_be_replaced_none_is(out, monkeypatch, name, error):
    before = contents(out)
    refuse(monkeypatch, lambda target: target == out / name, error)
    with pytest.raises((jf.InputError, KeyboardInterrupt)):
        write_results(out)
    assert contents(out) == before


def test_if_nothing_can_be_undone_the_earlier_files_are_kept_aside(out, monkeypatch):
    calls = iter([False])
    refuse(monkeypatch, lambda _: next(calls, True), OSError(errno.EIO, "disk gone"))
    with pytest.raises(jf.InputError, match="move the files of"):
        write_results(out)
    (aside,) = out.glob("earlier-*")
    assert contents(aside) == dict.fromkeys(("a.csv", "b.csv", "summary.json"), "old")
