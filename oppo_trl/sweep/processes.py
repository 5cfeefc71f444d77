"""Each piece of a run is a process of its own, so that it gives its memory back and its crash ends nothing else."""

import ctypes
import gc
import json
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from ..errors import InputError

_PARENT_DEATH_SIGNAL = 1  # Linux's PR_SET_PDEATHSIG


@dataclass(frozen=True)
class Call:
    function: str  # as module:name
    arguments: list[Any]  # JSON
    log: Path


def command(words: list[str], log: Path) -> Call:
    return Call("oppo_trl.cli:main", [words], log)


class CallFailed(Exception):
    """The message is the line of the log that says why."""


@dataclass(frozen=True)
class Slot:
    """A share of the machine, on which one run at a time works."""

    environment: dict[str, str] = field(default_factory=dict)
    forks: bool = False


def share_machine(jobs: int) -> list[Slot]:
    """Divide the GPUs and the cores among `jobs` runs."""
    # A fork saves the imports, which take a quarter of a minute for each piece. It is safe only if torch has run
    # nothing yet, and with no GPU.
    untouched = sys.platform == "linux" and "torch" not in sys.modules and threading.active_count() == 1
    import torch

    gpus = [str(i) for i in range(torch.cuda.device_count())]
    if gpus and (visible := os.environ.get("CUDA_VISIBLE_DEVICES")):
        gpus = visible.split(",")[: len(gpus)]
    if forks := untouched and not gpus and not torch.accelerator.is_available():
        import_module("oppo_trl.trainer")
        gc.freeze()  # or each child would copy all of that when it first collects
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    slots = [Slot({}, forks) for _ in range(jobs)]
    for i, slot in enumerate(slots if jobs > 1 else ()):
        slot.environment["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS") or str(max(1, cores // jobs))
        if gpus:
            each = max(1, len(gpus) // jobs)
            slot.environment["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[i * each % len(gpus) :][:each])
    return slots


class Child:
    """A call under way. What it prints is added to its log."""

    def __init__(self, call: Call, slot: Slot) -> None:
        call.log.parent.mkdir(parents=True, exist_ok=True)
        self.log = call.log
        self.process: Any
        with call.log.open("ab") as log:
            self.logged = log.tell()
            if slot.forks:
                self.process = multiprocessing.get_context("fork").Process(target=_forked, args=(call, slot))
                self.process.start()
            else:
                program = f"import sys; from {__name__} import run; run(*sys.argv[1:])"
                self.process = subprocess.Popen(
                    [sys.executable, "-c", program, call.function, json.dumps(call.arguments)],
                    env=os.environ | slot.environment | {"PYTHONUNBUFFERED": "1"},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )

    @property
    def status(self) -> int | None:
        return self.process.poll() if isinstance(self.process, subprocess.Popen) else self.process.exitcode

    def failure(self) -> CallFailed:
        if (status := self.status or 0) < 0:
            hint = ", which often means that memory ran out" if -status == signal.SIGKILL else ""
            return CallFailed(f"It was ended by {signal.Signals(-status).name}{hint}.")
        with self.log.open("rb") as log:
            log.seek(max(self.logged, self.log.stat().st_size - 100_000))
            lines = [line.strip() for line in log.read().decode(errors="replace").splitlines() if line.strip()]
        # A launcher ends with an error of its own, which says only that a rank had one.
        named = [line for line in lines if re.search(r"^oppo-trl \w+: |\w(Error|Exception): ", line)]
        causes = [line for line in named if "ChildFailedError" not in line] or lines or [f"Its status was {status}."]
        return CallFailed(re.sub(r"^oppo-trl \w+: ", "", causes[-1])[:1000])


def _forked(call: Call, slot: Slot) -> None:
    with call.log.open("a", buffering=1, encoding="utf-8") as log:
        for stream, number in ((sys.stdout, 1), (sys.stderr, 2)):
            stream.flush()
            os.dup2(log.fileno(), number)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(line_buffering=True)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ.update(slot.environment)
    if threads := slot.environment.get("OMP_NUM_THREADS"):
        sys.modules["torch"].set_num_threads(int(threads))
    run(call.function, json.dumps(call.arguments))


def run(function: str, arguments: str) -> None:
    """A child's whole life."""
    if sys.platform == "linux":  # a sweep that is killed must not leave its runs on the GPUs
        ctypes.CDLL(None).prctl(_PARENT_DEATH_SIGNAL, signal.SIGTERM)
    try:
        resolve_name(function)(*json.loads(arguments))
    except InputError as error:
        sys.exit(f"oppo-trl sweep: {error}")
