"""The processes that share a first compilation. The benchmark measures what they save."""

from contextlib import contextmanager
from unittest.mock import Mock

import pytest

from nemo_reco.pipeline import first_compilation
from nemo_reco.pipeline.workers import in_other_process
from nemo_reco.reconstruction.track import problem
from nemo_reco.reconstruction.track.fitters import likelihood
from nemo_reco.reconstruction.vertex import early_muons, refinement


@pytest.fixture
def started(monkeypatch, tmp_path):
    """The helpers, which here run in this process and are then said to have been killed."""
    works = []

    @contextmanager
    def in_this_process(work, *arguments):
        works.append(work)
        work(*arguments)
        yield
        raise ChildProcessError

    monkeypatch.setattr(first_compilation, "in_other_process", in_this_process)
    monkeypatch.setattr(first_compilation, "usable_cores", lambda: 4)
    monkeypatch.setattr(first_compilation, "cache_dir", lambda: tmp_path)
    return works


def test_the_made_up_event_reaches_the_slow_kernels_once(started, monkeypatch):
    spies = []
    for module, name in [
        (refinement, "_refine_all"),
        (early_muons, "_find_all_muons"),
        (problem, "_pose_pulses"),
        (likelihood, "_fit_all"),
    ]:
        spies.append(Mock(wraps=getattr(module, name)))
        monkeypatch.setattr(module, name, spies[-1])
    for _ in range(2):
        first_compilation.compile_on_all_cores(["likelihood"], None)
    assert len(started) == 2
    assert all(spy.called for spy in spies)


def test_no_helper_starts_for_one_job_or_without_a_cache(started, tmp_path):
    first_compilation.compile_on_all_cores(["gsf"], 1)
    (tmp_path / "kernels").touch()
    first_compilation.compile_on_all_cores(["gsf"], None)
    assert not started


def test_the_failure_of_another_process_is_raised():
    with pytest.raises(ChildProcessError, match="status 1"), in_other_process(divmod, 1, 0):
        pass
