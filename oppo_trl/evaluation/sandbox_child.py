"""The script that `sandbox.py` starts. It sets limits on itself and then runs one program on one input.

It imports nothing of this package, so it starts quickly.
"""

import importlib
import json
import os
import signal
import sys
from contextlib import suppress
from types import ModuleType

OUT_OF_MEMORY = 86  # exit status
PROGRAM_FILE = "solution.py"
STACK_BYTES = 120 << 20

# LiveCodeBench lets a program use these modules and their contents without importing them; its starter code
# needs `List`. Where two define a name the later wins, so `pow` and `open` stay the built-in ones.
PRELOADED = (
    *("string", "re", "datetime", "collections", "heapq", "bisect", "copy", "math", "random", "statistics"),
    *("itertools", "functools", "operator", "io", "sys", "json", "builtins", "typing"),
)


def set_limits(cpu_seconds: float, wall_seconds: float, memory_bytes: int, output_bytes: int) -> None:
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
    signal.setitimer(signal.ITIMER_REAL, wall_seconds)  # ends a sleeping program even if the parent was killed
    sys.setrecursionlimit(50_000)
    sys.set_int_max_str_digits(0)


def preloaded_module(name: str) -> ModuleType:
    program = sys.modules[name] = ModuleType(name)
    modules = {library: importlib.import_module(library) for library in PRELOADED}
    for module in modules.values():
        public = getattr(module, "__all__", [key for key in vars(module) if not key.startswith("_")])
        vars(program).update({key: getattr(module, key) for key in public})
    vars(program).update(modules)
    return program


def execute(program: ModuleType) -> None:
    with open(PROGRAM_FILE, encoding="utf-8") as file:
        exec(compile(file.read(), PROGRAM_FILE, "exec"), vars(program))


def call_function(program: ModuleType, name: str) -> None:
    """Read one JSON argument a line, and write the returned value as JSON. What the program prints is dropped."""
    arguments = [json.loads(line) for line in sys.stdin if line.strip()]
    with os.fdopen(os.dup(1), "w") as result:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        execute(program)
        owner = program.Solution() if hasattr(program, "Solution") else program
        result.write(json.dumps(getattr(owner, name)(*arguments), default=lambda array: array.tolist()))


def main() -> None:
    task = json.loads(sys.argv.pop())
    program = preloaded_module("solution" if task["function"] else "__main__")
    set_limits(**task["limits"])
    try:
        if task["function"]:
            call_function(program, task["function"])
        else:
            with suppress(SystemExit):  # only what it printed counts
                execute(program)
    except MemoryError:
        os._exit(OUT_OF_MEMORY)


if __name__ == "__main__":
    main()
