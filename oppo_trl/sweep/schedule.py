"""Which runs a sweep still lacks, and the loop that keeps them going."""

import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

from tqdm.auto import tqdm

from ..errors import InputError
from ..runs.readings import Readings
from .options import differences, plain
from .plan import Plan, Run
from .processes import Child, Slot, share_machine
from .store import Store, is_finished, key_of
from .summary import best_rate, final_accuracy
from .work import Work, check, do_run, evaluate_untrained

POLL_SECONDS = 0.05


def run_plan(plan: Plan, jobs: int = 1, task: int | None = None) -> None:
    """Do the runs that have no result yet, or only number `task` of `all_runs`."""
    if jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more.")
    _open_folder(plan)
    runs = all_runs(plan)
    if task is not None and not 0 <= task < len(runs):
        raise InputError(f"--task is {task}, and this sweep has the tasks 0 to {len(runs) - 1}.")
    chosen = slice(None) if task is None else slice(task, task + 1)
    if not (missing := _missing(plan, runs[chosen])):
        return
    if task is not None and not missing[0].tuning and missing[0].setting.name in _untuned(plan):
        raise InputError(
            f"The learning rate of {missing[0].setting.name} is not chosen yet. Run the tasks 0 to "
            f"{len(plan.tuning_runs()) - 1} first."
        )
    settings = list({run.setting.name: run.setting for run in missing}.values())
    in_process = any(setting.in_process for setting in settings)
    if in_process and jobs > 1:
        raise InputError("A function cannot be sent to other processes. Name it as file.py:function, or set jobs=1.")
    slots = [Slot()] if in_process else share_machine(jobs)
    starts = {found.get("start"): found["points"][0]["scores"] for found in Store(plan.folder).finished().values()}

    with _stopping_on_sigterm(), _Progress(plan, len(runs[chosen]), len(missing)) as progress:
        progress.say("checking the settings")
        _drive((check(plan, setting) for setting in settings), slots)
        progress.say("evaluating the untrained model")
        _drive((evaluate_untrained(plan, setting, starts.get(setting.start)) for setting in settings), slots)
        for tuning in (True, False):
            # The judged runs are listed anew, at the rates that the tuning runs have just chosen.
            waiting = deque(run for run in _missing(plan, all_runs(plan)[chosen]) if run.tuning == tuning)
            _drive((progress.through(waiting) for _ in slots), slots, progress.refresh)


def all_runs(plan: Plan) -> list[Run]:
    """In the order in which they are done. A setting that awaits its learning rate is listed with its first."""
    results = Store(plan.folder).read()
    rates = {one.name: best_rate([r for r in results if r["setting"] == one.name], one.rates) for one in plan.settings}
    return plan.tuning_runs() + plan.judged_runs(rates)


def _missing(plan: Plan, runs: Sequence[Run]) -> list[Run]:
    done, untuned = Store(plan.folder).finished(), _untuned(plan)
    return [run for run in runs if run.key not in done or (not run.tuning and run.setting.name in untuned)]


def _untuned(plan: Plan) -> set[str]:
    """The settings whose learning rate is still to be chosen."""
    ended = set(map(key_of, Store(plan.folder).read()))
    return {run.setting.name for run in plan.tuning_runs() if run.key not in ended}


def _open_folder(plan: Plan) -> None:
    """Refuse to mix results that do not belong together, and take over those of a setting that has a new name."""
    try:
        plan.folder.mkdir(parents=True, exist_ok=True)
        with Store(plan.folder).editing() as results:
            names = {setting.name for setting in plan.settings}
            for setting in plan.settings:
                own = [result for result in results if result["setting"] == setting.name]
                for result in filter(is_finished, own):
                    if changed := "; ".join(differences(result["options"], setting.identity).values()):
                        raise InputError(
                            f"{plan.folder} holds runs of {setting.name} with other options ({changed}). "
                            "Choose another --output_dir, or give this setting another name."
                        )
                if not own:
                    alike = [r for r in results if r["setting"] not in names and is_finished(r)]
                    alike = [r for r in alike if not differences(r["options"], setting.identity)]
                    own = [result for result in alike if result["setting"] == alike[0]["setting"]]
                for result in own:
                    result |= {"setting": setting.name, "position": setting.position, "changes": plain(setting.changes)}
                    if result["seed"] in plan.seeds:  # which may have chosen rates until now
                        result["tuning"] = False
                    elif result["seed"] in plan.tuning_seeds and len(setting.rates) > 1:
                        result["tuning"] = True
    except OSError as error:
        raise InputError(f"Cannot write in {plan.folder}: {error.strerror}. Choose another --output_dir.") from error


class _Bar(tqdm):
    """It shares nothing with the bars of forked runs: no thread, no list of bars to redraw, and no lock."""

    monitor_interval = 0
    _instances: WeakSet[tqdm] = WeakSet()
    _lock = threading.RLock()


class _Progress:
    """One bar for the sweep, which moves with every step, and a line for each run that ends."""

    def __init__(self, plan: Plan, total: int, missing: int) -> None:
        self.plan, self.done, self.shown = plan, total - missing, 0.0
        self.running: list[Run] = []
        shape = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} runs [{elapsed}<{remaining}] {desc}"
        self.bar = _Bar(total=total, initial=self.done, bar_format=shape, smoothing=0, file=sys.stderr)
        # A log file would get a new bar at each refresh.
        self.seconds = 1 if sys.stderr.isatty() or "ipykernel" in sys.modules else 60

    def __enter__(self) -> "_Progress":
        return self

    def __exit__(self, *error: Any) -> None:
        self.say("")
        self.bar.close()

    def say(self, text: str) -> None:
        self.bar.set_description_str(text)

    def refresh(self, now: bool = False) -> None:
        if now or time.monotonic() - self.shown > self.seconds:
            # A run's last tenth stands for its evaluations.
            under_way = sum(0.9 * Readings(self.plan.folder / run.folder).progress() for run in self.running)
            self.bar.n, self.shown = min(self.done + under_way, self.bar.total), time.monotonic()
            self.say("; ".join(map(str, self.running)))

    def through(self, waiting: deque[Run]) -> Work[None]:
        """Take runs from `waiting` until none is left. One that another process is at goes to the back."""
        while waiting:
            self.running.append(run := waiting.popleft())
            self.refresh(now=not waiting or self.seconds == 1)
            result = yield from do_run(self.plan, run)
            self.running.remove(run)
            if result is None:
                waiting.append(run)
                for _ in range(int(1 / POLL_SECONDS)):
                    yield None
                continue
            self.done += 1
            if is_finished(result):
                self.bar.write(f"{run}: {final_accuracy(result):.1%}", file=sys.stderr)
            else:
                self.bar.write(f"{run} failed. {result['error']} See {self.plan.folder / run.folder}.", file=sys.stderr)
            self.refresh(now=True)


@dataclass
class _Job:
    work: Work[None]
    child: Child | None = None

    def advance(self, slot: Slot) -> bool:
        """Start the next call if the last has ended. False when the work is done."""
        if self.child and self.child.status is None:
            return True
        try:
            call = self.work.throw(self.child.failure()) if self.child and self.child.status else next(self.work)
        except StopIteration:
            return False
        self.child = Child(call, slot) if call else None
        return True


def _drive(works: Iterable[Work[None]], slots: Sequence[Slot], tick: Callable[[], None] = lambda: None) -> None:
    """Do each piece of work in the next free slot."""
    waiting, jobs = deque(works), dict[int, _Job]()
    try:
        while waiting or jobs:
            for i, slot in enumerate(slots):
                if i not in jobs and waiting:
                    jobs[i] = _Job(waiting.popleft())
                if i in jobs and not jobs[i].advance(slot):
                    del jobs[i]
            if jobs:
                tick()
                time.sleep(POLL_SECONDS)
    finally:
        # A run that is training saves a checkpoint when its step ends.
        children = [job.child for job in jobs.values() if job.child and job.child.status is None]
        for child in children:
            child.process.terminate()
        while any(child.status is None for child in children):
            time.sleep(POLL_SECONDS)
        for job in jobs.values():
            job.work.close()


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """A cluster's SIGTERM stops the sweep as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
