"""One writer at a time has an output."""

import errno
import fcntl

import pytest

from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import Kind, claimed, written_aside


def test_a_second_writer_is_refused_until_the_first_is_done(tmp_path):
    with claimed(tmp_path / "out"):
        with pytest.raises(InputError, match="another run"), claimed(tmp_path / "out"):
            pass
        assert (tmp_path / "out.partial" / "lock").exists()
    with claimed(tmp_path / "out"):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_can_be_written_and_resumed(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with claimed(tmp_path / "out") as folder:
        (folder / "chunk").touch()
    with written_aside(tmp_path / "out", Kind.TABLE) as aside:
        aside.write_text("whole")
        (folder / "chunk").unlink()
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
