"""The script that `sandbox.py` starts. It runs one program on one input within limits, and cleans up after it.

It imports nothing of this package, so it starts quickly.
"""

import ctypes
import importlib
import json
import os
import signal
import sys
from contextlib import suppress
from types import FrameType, ModuleType
from typing import NoReturn, TextIO

OUT_OF_MEMORY = 86  # exit status
BY_SIGNAL = 128  # plus the signal that ended the program
PR_SET_CHILD_SUBREAPER = 36  # from <linux/prctl.h>
PROGRAM_FILE = "solution.py"
STACK_BYTES = 120 << 20

# LiveCodeBench lets a program use these modules and their contents without importing them; its starter code
# needs `List`. Where two define a name the later wins, so `pow` and `open` stay the built-in ones.
PRELOADED = (
    *("string", "re", "datetime", "collections", "heapq", "bisect", "copy", "math", "random", "statistics"),
    *("itertools", "functools", "operator", "io", "sys", "json", "builtins", "typing"),
)


def set_limits(cpu_seconds: float, memory_bytes: int, output_bytes: int) -> None:
    import resource  # not on Windows, where this module must still import

    for kind, wanted in (
        (resource.RLIMIT_AS, memory_bytes),
        (resource.RLIMIT_FSIZE, output_bytes),
        (resource.RLIMIT_CPU, int(cpu_seconds) + 2),  # unlike the timers below, this also binds its children
        (resource.RLIMIT_STACK, STACK_BYTES),
        (resource.RLIMIT_CORE, 0),
    ):
        ceiling = resource.getrlimit(kind)[1]
        limit = wanted if ceiling == resource.RLIM_INFINITY else min(wanted, ceiling)
        resource.setrlimit(kind, (limit, limit))
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)  # Python ignores it, and the program could go on
    signal.setitimer(signal.ITIMER_PROF, cpu_seconds)
    sys.setrecursionlimit(50_000)
    sys.set_int_max_str_digits(0)


def supervise(program: int, wall_seconds: float) -> NoReturn:
    """Wait for the program, end every process that it left, and exit as it did. It works if our parent is dead too."""

    def finish(status: int) -> NoReturn:
        with suppress(ChildProcessError):  # there is none left
            while True:
                if not os.waitpid(-1, os.WNOHANG)[0]:
                    kill_children()
        os._exit(status)

    def time_out(number: int, frame: FrameType | None) -> None:
        finish(BY_SIGNAL + number)

    signal.signal(signal.SIGALRM, time_out)
    signal.setitimer(signal.ITIMER_REAL, wall_seconds)
    status = os.waitstatus_to_exitcode(os.waitpid(program, 0)[1])
    finish(status if status >= 0 else BY_SIGNAL - status)


def kill_children() -> None:
    """As a subreaper this process adopts every orphan of the program's, even one that has left the session."""
    for name in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as stat:
            if int(stat.read().rpartition(b")")[2].split()[1]) == os.getpid():
                os.kill(int(name), signal.SIGKILL)


def preloaded_module(name: str, with_contents: bool) -> ModuleType:
    program = sys.modules[name] = ModuleType(name)
    modules = {library: importlib.import_module(library) for library in PRELOADED}
    for module in modules.values() if with_contents else [modules["typing"]]:
        public = getattr(module, "__all__", [key for key in vars(module) if not key.startswith("_")])
        vars(program).update({key: getattr(module, key) for key in public})
    vars(program).update(modules)
    return program


def execute(program: ModuleType) -> None:
    with open(PROGRAM_FILE, encoding="utf-8") as file:
        exec(compile(file.read(), PROGRAM_FILE, "exec"), vars(program))


def private_output() -> TextIO:
    """Standard output, from here on for our use alone. What the program prints is dropped."""
    output = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return output


def call_function(program: ModuleType, name: str) -> None:
    """Read one JSON argument a line, and write the returned value as JSON."""
    arguments = [json.loads(line) for line in sys.stdin if line.strip()]
    vars(program).pop(name, None)  # a task to write `gcd` must not be solved by math's
    with private_output() as result:
        execute(program)
        owner = program.Solution() if hasattr(program, "Solution") else program
        result.write(json.dumps(getattr(owner, name)(*arguments), default=lambda array: array.tolist()))


def run_statements(program: ModuleType) -> None:
    """Read a word and a list of tests as JSON. Write each test's number as it starts, and the word after the last."""
    import ast
    import linecache

    passed, tests = json.load(sys.stdin)
    names = vars(program)
    with private_output() as progress:
        execute(program)
        for number, test in enumerate(tests):
            print(number, file=progress)
            tree, file = ast.parse(test), f"test {number + 1}"
            linecache.cache[file] = (len(test), None, test.splitlines(keepends=True), file)  # for the traceback
            for node in tree.body:
                if isinstance(node, ast.Assert) and isinstance(node.test, ast.Compare) and node.msg is None:
                    # `assert f(x) == y` then says what f(x) was.
                    node.test.left = ast.NamedExpr(ast.Name("_got", ast.Store()), node.test.left)
                    node.msg = ast.parse("f'got {_got!r:.300}'", mode="eval").body
            exec(compile(ast.fix_missing_locations(tree), file, "exec"), names)
            for node in tree.body:
                if isinstance(node, ast.FunctionDef) and node.name.startswith("test") and not node.args.args:
                    names[node.name]()  # as pytest would
        print(passed, file=progress)


def report(error: BaseException) -> None:
    """The traceback, without this script's own frames."""
    import traceback

    found = traceback.TracebackException.from_exception(error)
    found.stack[:] = [frame for frame in found.stack if frame.filename != __file__]
    os.write(2, "".join(found.format()).encode(errors="replace"))


def main() -> None:
    task = json.loads(sys.argv.pop())
    wall_seconds = task["limits"].pop("wall_seconds")
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    if child := os.fork():
        supervise(child, wall_seconds)
    is_script = not (task["function"] or task["statements"])
    # `assert add(1, 2) == 3` must not be satisfied by the operator module's `add`.
    program = preloaded_module("__main__" if is_script else "solution", with_contents=not task["statements"])
    set_limits(**task["limits"])
    try:
        if task["function"]:
            call_function(program, task["function"])
        elif task["statements"]:
            run_statements(program)
        else:
            with suppress(SystemExit):  # only what it printed counts
                execute(program)
    except MemoryError:
        os._exit(OUT_OF_MEMORY)
    except Exception as error:
        report(error)
        os._exit(1)


if __name__ == "__main__":
    main()
