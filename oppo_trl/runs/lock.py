"""One run at a time in an output folder.

The kernel's lock ends with its process, so on one machine it tells exactly whether a run is alive. Between machines it
does not: some shared disks keep locks to each node, and others keep a dead node's. So the holder also rewrites the
file every few seconds, and a run on another machine watches for that.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from accelerate.utils import broadcast_object_list, gather_object
from transformers import TrainingArguments

from ..errors import InputError

VERSION = 1
LOCK = ".train.lock"
BEAT_SECONDS = 5.0
SILENT_BEATS = 4  # after which another machine's run is taken for dead

_runs: dict[int, str] = {}  # the id of a config whose run holds its folder: that run's name in the lock
_open_files: set[int] = set()


@contextmanager
def lock_folder(args: TrainingArguments) -> Iterator[None]:
    """Hold `args.output_dir`, or raise on every process if another run does. All must enter; leaving waits for none.

    It can be entered again with the same `args`, as the trainer does inside the command.
    """
    if id(args) in _runs:
        yield
        return
    run = broadcast_object_list([uuid.uuid4().hex])[0]
    with ExitStack() as stack:

        def hold() -> None:
            stack.enter_context(_holding(Path(args.output_dir), run))

        _refuse_together(hold, args.process_index == 0)
        _refuse_together(hold, args.should_save and args.process_index != 0)  # nodes with disks of their own
        _runs[id(args)] = run
        stack.callback(_runs.pop, id(args))
        yield


def check_lock(args: TrainingArguments) -> None:
    """Stop a run that was suspended for so long that another has taken its folder. All processes must call this."""

    def check() -> None:
        holder = _read(Path(args.output_dir, LOCK))
        if holder and id(args) in _runs and holder["run"] != _runs[id(args)]:
            raise InputError(f"{_name(holder)} has taken over {args.output_dir}, so this run stops without saving.")

    _refuse_together(check, args.should_save)


def _refuse_together(attempt: Callable[[], None], takes_part: bool) -> None:
    refusal = None
    if takes_part:
        try:
            attempt()
        except InputError as error:
            refusal = str(error)
    if refusal := next(filter(None, gather_object([refusal])), None):
        raise InputError(refusal)


@contextmanager
def _holding(folder: Path, run: str) -> Iterator[None]:
    path = folder / LOCK
    if _read(path).get("run") == run:  # the nodes share the folder after all
        yield
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another output_dir.") from error
    with ExitStack() as stack:
        holder = {"version": VERSION, "run": run, "host": socket.gethostname(), "pid": os.getpid()}
        try:
            while (file := _acquire(path)) is None:
                pass
            stack.callback(_release, path, file)
            _write(file, holder | {"beat": 0})
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another output_dir.") from error
        ended = threading.Event()
        beating = threading.Thread(target=_beat, args=(file, holder, ended), daemon=True)
        beating.start()
        stack.callback(beating.join)
        stack.callback(ended.set)
        yield


def _acquire(path: Path) -> int | None:
    """The open lock file, now ours; or None to try again."""
    with ExitStack() as stack:
        file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        stack.callback(os.close, file)
        free, holder = _try_kernel_lock(file), _read(path)
        kernel_knows = free is not None and holder.get("host") in (None, socket.gethostname())
        if not free if kernel_knows else holder and _is_beating(path, holder):
            raise InputError(
                f"{_name(holder)} is training in {path.parent}. Wait for it, stop it, or choose another output_dir."
            )
        if not _is_named(path, file):  # its holder has ended meanwhile, and removed it
            return None
        if holder and not kernel_knows:  # a new file, which a dead node has not locked and a waking run cannot write
            path.unlink(missing_ok=True)
            return None
        stack.pop_all()
    _open_files.add(file)
    return file


def _try_kernel_lock(file: int) -> bool | None:
    """Whether the lock was free. None where the system or the disk has no locks."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return None
    return True


def _is_beating(path: Path, holder: dict[str, Any]) -> bool:
    """By watching, not by the file's age: the clocks of two machines may differ."""
    for _ in range(SILENT_BEATS * 5):
        time.sleep(BEAT_SECONDS / 5)
        if (now := _read(path)) != holder:
            return bool(now) or path.exists()
    return False


def _beat(file: int, holder: dict[str, Any], ended: threading.Event) -> None:
    for beat in count(1):
        if ended.wait(BEAT_SECONDS):
            return
        with suppress(OSError):
            _write(file, holder | {"beat": beat})


def _write(file: int, holder: dict[str, Any]) -> None:
    os.lseek(file, 0, os.SEEK_SET)
    os.ftruncate(file, os.write(file, json.dumps(holder).encode()))
    os.fsync(file)


def _read(path: Path) -> dict[str, Any]:
    """Who holds the lock, or last held it. Empty if that cannot be read."""
    with suppress(OSError, ValueError, RecursionError), path.open("rb") as file:
        holder = json.loads(file.read(4096))
        if isinstance(holder, dict) and holder.keys() >= {"run", "host", "pid"}:
            return holder
    return {}


def _name(holder: dict[str, Any]) -> str:
    return f"Another run (process {holder['pid']} on {holder['host']})" if holder else "Another run"


def _is_named(path: Path, file: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(file))
    except OSError:
        return False


def _release(path: Path, file: int) -> None:
    if file not in _open_files:  # this is a forked process
        return
    _open_files.remove(file)
    if _is_named(path, file):
        with suppress(OSError):
            path.unlink()
    os.close(file)


def _leave_locks_to_the_parent() -> None:
    """A forked worker shares its parent's locks, and would keep them if it outlived the run."""
    while _open_files:
        os.close(_open_files.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_locks_to_the_parent)
