"""A launcher that leaves its ranks the time to save, and ends them all when told twice.

After a signal, torchrun kills its ranks in 30 s and accelerate a lone process in 5. After two more, torchrun exits and
leaves its ranks running. Both take signals only in the main thread, so here they run in another:
`python -m oppo_trl.runs.launcher MODULE ARGUMENTS`.
"""

import logging
import os
import queue
import runpy
import signal
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from importlib.metadata import version

import psutil

# Set for the ranks that this launcher starts.
LAUNCHED = "OPPO_TRL_LAUNCHED"
TIMEOUT = "TORCH_ELASTIC_SHUTDOWN_TIMEOUT"
SECONDS_TO_SAVE = 3600
# One Ctrl-C can arrive twice: from the terminal, and from a launcher that passes it on.
ECHO_SECONDS = 0.3
PRESS_AGAIN = "Press Ctrl-C again to stop at once, with no save."


def is_launched() -> bool:
    return any(name in os.environ for name in (LAUNCHED, "LOCAL_RANK")) or _under_accelerate()


def _under_accelerate() -> bool:
    return "ACCELERATE_DYNAMO_USE_FULLGRAPH" in os.environ  # which it sets for a single process too


def _under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def seconds_to_save() -> int | None:
    """How long after a signal this process's launcher kills it. None if it has none that we know."""
    if LAUNCHED in os.environ:
        return int(os.environ.get(TIMEOUT, SECONDS_TO_SAVE))
    if _under_torchrun():
        reads_timeout = tuple(map(int, version("torch").split(".")[:2])) >= (2, 12)
        return int(os.environ.get(TIMEOUT, 30)) if reads_timeout else 30
    return 5 if _under_accelerate() else None


@cache
def end_with_launcher() -> None:
    """Have this rank die when its launcher does. Left behind, it would keep its GPU and the output folder."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os.kill(os.getpid(), signal.SIGKILL)

    if LAUNCHED in os.environ or _under_torchrun():
        threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def supervise(module: str) -> int:
    """Run the launcher `module` on `sys.argv`. Returns the exit status, or raises what the launcher raised."""
    events: queue.SimpleQueue[int | BaseException] = queue.SimpleQueue()  # signals, and the launcher's end

    def launch() -> None:
        try:
            runpy.run_module(module, run_name="__main__")
            sys.exit(0)
        except BaseException as ending:
            events.put(ending)

    os.environ[LAUNCHED] = "1"
    seconds = int(os.environ.get(TIMEOUT, SECONDS_TO_SAVE))
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"):
        number = getattr(signal, name, None)
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):  # as under nohup
            signal.signal(number, lambda number, frame: events.put(number))
    elastic = logging.getLogger("torch.distributed.elastic.multiprocessing.api")
    elastic.addFilter(lambda record: "Failed to register signal handlers" not in str(record.msg))
    threading.Thread(target=launch, daemon=True).start()

    stop, deadline, first_ctrl_c = 0, float("inf"), float("inf")
    while time.monotonic() < deadline:
        try:
            event = events.get(timeout=0.2)  # a signal that another thread caught does not end the wait
        except queue.Empty:
            continue
        if isinstance(event, BaseException):
            finished = isinstance(event, SystemExit) and not event.code
            if stop or finished:
                return 0 if finished else 128 + stop
            raise event
        stop, now = stop or event, time.monotonic()
        if event not in (signal.SIGINT, signal.SIGTERM) or not (ranks := psutil.Process().children()):
            break
        if event == signal.SIGINT and now - first_ctrl_c > ECHO_SECONDS:
            break
        if event == signal.SIGINT and first_ctrl_c > now:
            first_ctrl_c = now
            print(f"\nStopping. {PRESS_AGAIN}", file=sys.stderr, flush=True)
        if deadline == float("inf"):
            deadline = now + seconds
            elastic.disabled = True  # it would report each rank that stops as failed
            _pass_on(event, ranks)
    _kill(psutil.Process().children(recursive=True))
    return 128 + stop


def _pass_on(number: int, ranks: list[psutil.Process]) -> None:
    for rank in ranks:
        with suppress(psutil.NoSuchProcess, ProcessLookupError):
            # A lone process shares our terminal, so it may have had this Ctrl-C, and would take ours for the second.
            rank.send_signal(signal.SIGTERM if os.getpgid(rank.pid) == os.getpgrp() else number)


def _kill(processes: list[psutil.Process]) -> None:
    """By SIGKILL: a rank that hangs in a collective or a kernel runs no handler."""
    logging.disable()  # or the launcher reports each of them as failed
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    psutil.wait_procs(processes, timeout=2)


if __name__ == "__main__":
    del sys.argv[0]
    sys.exit(supervise(sys.argv[0]))
