"""Two runs in one folder: on one machine, on two, and after the first has died."""

import errno
import fcntl
import json
import multiprocessing
import os
import signal
import socket
import time
from contextlib import ExitStack

import pytest

from oppo_trl import OPPOConfig
from oppo_trl.commands import train
from oppo_trl.errors import InputError
from oppo_trl.runs import lock
from oppo_trl.runs.folder import RunFolder
from oppo_trl.runs.lock import LOCK, lock_folder
from tests.tiny_run import contents, flags, make_trainer, parity

ELSEWHERE = {"version": 1, "run": "theirs", "host": "another-node", "pid": 1, "beat": 0}


def config(folder):
    return OPPOConfig(str(folder))


def in_second_step(act):
    """Trainer options that call `act` once a checkpoint exists."""

    def reward(trainer_state, **kwargs):
        if trainer_state.global_step == 1:
            act()
        return parity(**kwargs)

    return {"max_steps": 2, "save_steps": 1, "trainer_options": {"reward_funcs": reward}}


def test_a_second_run_is_refused_and_changes_nothing(tmp_path):
    second = make_trainer(tmp_path, learning_rate=0.5, max_steps=1)

    def intrude():
        before = contents(tmp_path / "checkpoint-1")
        with pytest.raises(InputError, match=f"process {os.getpid()} on .* is training in {tmp_path}"):
            second.train()
        assert contents(tmp_path / "checkpoint-1") == before

    make_trainer(tmp_path, **in_second_step(intrude)).train()
    assert list(RunFolder(tmp_path).checkpoints()) == [1, 2] and not (tmp_path / LOCK).exists()
    assert second.train().global_step == 1


def test_a_second_command_is_refused_before_it_tidies_the_folder(sources, tmp_path):
    (half_written := tmp_path / ".partial" / "checkpoint-1").mkdir(parents=True)
    with lock_folder(config(tmp_path)), pytest.raises(InputError, match="is training in"):
        train.main(flags(**sources, output_dir=tmp_path, max_steps=1))
    assert half_written.exists()


def test_a_killed_run_does_not_block_though_its_forked_worker_lives(tmp_path):
    context, args = multiprocessing.get_context("fork"), config(tmp_path)
    workers = context.SimpleQueue()

    def run():
        with lock_folder(args):
            if not os.fork():
                workers.put(os.getpid())
            time.sleep(60)
            os._exit(0)

    (first := context.Process(target=run)).start()
    worker = workers.get()
    try:
        with pytest.raises(InputError, match=f"process {first.pid} "), lock_folder(args):
            pass
        first.kill()
        os.waitpid(first.pid, 0)
        with lock_folder(args):
            assert json.loads((tmp_path / LOCK).read_text())["pid"] == os.getpid()
    finally:
        first.kill()
        os.kill(worker, signal.SIGKILL)


def no_locks(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.parametrize("flock", [fcntl.flock, lambda *arguments: None, no_locks], ids=["shared", "per node", "none"])
def test_a_run_on_another_machine_is_seen_whatever_the_disk_does_with_locks(flock, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "SILENT_BEATS", 1000)
    monkeypatch.setattr(fcntl, "flock", flock)
    with lock_folder(config(tmp_path)):
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        with pytest.raises(InputError, match="is training in"), lock_folder(config(tmp_path)):
            pass


@pytest.mark.parametrize("content", [json.dumps(ELSEWHERE), "", "{", "[]", '{"run": 1}', "[" * 9000, "\0\xff"])
def test_what_a_dead_node_left_does_not_block(content, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.01)
    (tmp_path / LOCK).write_text(content)
    with ExitStack() as stack:
        if "another-node" in content:  # NFS keeps its lock
            fcntl.flock(stack.enter_context((tmp_path / LOCK).open()), fcntl.LOCK_EX)
        with lock_folder(config(tmp_path)):
            assert lock._read(tmp_path / LOCK)["pid"] == os.getpid()


def test_a_suspended_run_that_was_taken_for_dead_saves_nothing_more(tmp_path):
    def take_over():
        (tmp_path / LOCK).unlink()
        (tmp_path / LOCK).write_text(json.dumps(ELSEWHERE))

    with pytest.raises(InputError, match="on another-node.* has taken over"):
        make_trainer(tmp_path, **in_second_step(take_over)).train()
    assert list(RunFolder(tmp_path).checkpoints()) == [1] and (tmp_path / LOCK).exists()
