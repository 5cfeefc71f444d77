import base64
import json
import os
import pickle
import time
import zlib
from pathlib import Path

import psutil
import pytest

from oppo_trl.errors import InputError
from oppo_trl.rewards import code_feedback, code_reward
from oppo_trl.rewards.code.cases import read_tests
from oppo_trl.rewards.code.judging import extract_program, judge, same_output
from oppo_trl.rewards.code.sandbox import Limits, check_sandbox, run_program

LIMITS = Limits(seconds=1, memory_mb=256, output_mb=1)
STDIN_TESTS = [{"input": "1 2\n", "output": "3\n"}, {"input": "5 5\n", "output": "10\n"}]
CALL_TESTS = [{"input": '[3, 1]\n"é"', "output": '[[1, 3], "é"]'}]
METHOD = "class Solution:\n    def solve(self, xs: List[int], word: str):\n        "
SUM = "print(sum(map(int, input().split())))"


def fenced(program):
    return f"Here it is.\n```python\n{program}\n```"


def packed(value):
    return base64.b64encode(zlib.compress(pickle.dumps(value))).decode()


@pytest.mark.slow
@pytest.mark.parametrize(
    "program, verdict",
    [
        (SUM, "correct"),
        (f"from __future__ import annotations\nif __name__ == '__main__':\n    {SUM}\n    exit(1)", "correct"),
        ("print(reduce(add, map(int, open(0).read().split())) * pow(2, 0, 5))", "correct"),
        (f"def main():\n    {SUM}\nimport threading\nthreading.Thread(target=main).start()", "correct"),
        (f"f = cache(lambda n: n and f(n - 1))\nf(20000)\n{SUM}", "correct"),
        ("print(3)", "wrong"),
        ("import os\nos._exit(0)", "wrong"),
        ("print(1 / 0)", "error"),
        ("def (", "error"),
        ("while True: pass", "time_limit"),
        ("while True:\n    try: 9 ** 9 ** 8\n    except BaseException: pass", "time_limit"),
        (f"x = bytearray(1 << 30)\n{SUM}", "memory_limit"),
        ("x = []\nwhile True: x.append(' ' * (len(x) + 10 ** 6))", "memory_limit"),
        ("while True: print('x' * 1000)", "output_limit"),
        ("", "no_code"),
    ],
)
def test_verdicts_on_standard_input(program, verdict):
    assert judge(program, read_tests({"tests": STDIN_TESTS}), LIMITS).verdict == verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    "program, verdict",
    [
        (METHOD + "print('debug'); return sorted(xs), word\nif __name__ == '__main__': input()", "correct"),
        ("def solve(xs, word): return [sorted(xs), word]", "correct"),
        (METHOD + "return [xs, word]", "wrong"),
        (METHOD + "print(json.dumps([sorted(xs), word])); exit()", "wrong"),
        ("class Solution: pass", "error"),
        (METHOD + "while True: pass", "time_limit"),
        (METHOD + "return [0] * 10 ** 9", "memory_limit"),
    ],
)
def test_verdicts_on_functions(program, verdict):
    tests = read_tests({"tests": CALL_TESTS, "metadata": '{"func_name": "solve"}'})
    assert judge(program, tests, LIMITS).verdict == verdict


@pytest.mark.slow
def test_a_sleeping_program_is_ended():
    assert run_program("import time; time.sleep(600)", "", Limits(seconds=0.2)).failure == "time_limit"


@pytest.mark.slow
def test_a_program_gets_no_variables_and_leaves_nothing_behind(monkeypatch):
    monkeypatch.setenv("MADE_UP_TOKEN", "made-up-value")
    program = (
        "import os, subprocess\n"
        "Path = __import__('pathlib').Path\n"
        "Path('litter').touch()\n"
        "print(json.dumps([dict(os.environ), os.getcwd(), str(Path.home()), subprocess.Popen(['sleep', '60']).pid]))"
    )
    environment, folder, home, pid = json.loads(run_program(program, "", LIMITS).output)
    assert "made-up-value" not in str(environment)
    assert Path(home).resolve() == Path(folder) != Path.cwd() and not Path(folder).exists()
    for _ in range(100):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.05)
    pytest.fail("the program's child outlived it")


@pytest.mark.slow
def test_limits_that_no_program_meets_are_refused():
    check_sandbox(LIMITS)
    with pytest.raises(InputError, match="code_memory_mb"):
        check_sandbox(Limits(memory_mb=4))


@pytest.mark.parametrize(
    "printed, expected, same",
    [
        ("\n a \r\nb\n\n", "a\nb", True),
        ("1.50  2", "1.5 2.0", True),
        ("50000000000000001", "50000000000000000", False),
        ("0.3333333", "0.33333333", False),
        ("1 2", "1\n2", False),
        ("yes", "YES", False),
        ("sNaN", "1", False),
        ("", "0", False),
    ],
)
def test_output_comparison(printed, expected, same):
    assert same_output(printed, expected) is same


def test_the_last_block_is_the_program():
    assert extract_program(fenced("draft") + "\n" + fenced("final") + "\nDone.") == "final"
    assert extract_program("```python\nprint(1") == ""


@pytest.mark.parametrize("store", [list, json.dumps, lambda tests: packed(json.dumps(tests))])
def test_private_tests_follow_the_public_ones(store):
    row = {"public_test_cases": json.dumps(STDIN_TESTS[:1]), "private_test_cases": store(STDIN_TESTS[1:])}
    assert read_tests(row) == ([("1 2\n", "3\n"), ("5 5\n", "10\n")], None, [])


def test_packed_tests_cannot_run_code(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(ValueError, match="mkdir"):
        read_tests({"public_test_cases": "[]", "private_test_cases": packed(MakesFolder())})
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "tests, message",
    [
        (["def check(f): assert f(1)"], "only define"),
        (["assert ("], "not Python"),
        ([{"input": "1"}], "output"),
        ([CALL_TESTS[0] | {"testtype": "functional"}], "func_name"),
    ],
)
def test_unusable_tests_are_refused(tests, message):
    with pytest.raises(ValueError, match=message):
        read_tests({"public_test_cases": json.dumps(tests), "metadata": "{}"})


ADD = ["assert add(1, 2) == 3", "assert add(2, 2) == 4"]
RIGHT_ADD = "def add(a, b): return a + b"


@pytest.mark.slow
@pytest.mark.parametrize(
    "program, verdict, told",
    [
        (RIGHT_ADD, "correct", []),
        ("def add(a, b): return 3", "wrong", [ADD[1], "got 3"]),
        ("def add(a, b):\n    return a / 0", "error", [ADD[0], "line 2, in add", "a / 0", "ZeroDivisionError"]),
        ("x = 1", "error", ["NameError"]),  # not the operator module's
        ("import os\nos._exit(0)", "error", ["before the test was done"]),
        ("def add(a, b): exit()", "error", [ADD[0]]),
        ("def add(a, b):\n    while True: pass", "time_limit", [ADD[0], "out of time"]),
    ],
)
def test_verdicts_and_feedback_on_assert_statements(program, verdict, told):
    outcome = judge(program, read_tests({"tests": ADD}), LIMITS)
    assert outcome.verdict == verdict and (outcome.feedback is None) == (verdict == "correct")
    assert all(words in outcome.feedback for words in told) and "sandbox" not in str(outcome.feedback)


@pytest.mark.slow
def test_the_reward_and_the_hint_come_from_one_execution(tmp_path):
    counted = f"open({str(tmp_path / 'runs')!r}, 'a').write('.')\nprint(7)"
    texts = [fenced(counted), fenced(SUM), f"<think>{fenced(SUM)}</think>No idea.", fenced(SUM)]
    batch = {"completions": [[{"role": "assistant", "content": text}] for text in texts]}
    batch |= {"tests": [STDIN_TESTS] * 3 + [None], "allow_code_execution": True}
    assert code_reward(**batch) == [0.0, 1.0, 0.0, None]
    wrong, right, thought, untested = code_feedback(**batch)
    assert "Input:\n1 2\nExpected:\n3\nIt gave:\n7" in wrong and "no program" in thought and right is untested is None
    assert (tmp_path / "runs").read_text() == "."


@pytest.mark.parametrize("func", [code_reward, code_feedback])
@pytest.mark.parametrize("given", [{}, {"allow_code_execution": [True]}], ids=["nothing", "a column"])
def test_nothing_runs_without_permission(func, given, tmp_path):
    with pytest.raises(InputError, match=r"access to files.*allow_code_execution=True"):
        func([fenced(f"open({str(tmp_path / 'ran')!r}, 'w')")], tests=[STDIN_TESTS], **given)
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_a_program_that_misbehaves_costs_only_its_own_reward(tmp_path):
    detached = "import subprocess\npid = subprocess.Popen(['sleep', '60'], start_new_session=True).pid\n"
    programs = [
        "import time\ntime.sleep(600)",
        "while True: print('x' * 10 ** 5, file=sys.stderr)",
        f"{detached}open({str(tmp_path / 'pid')!r}, 'w').write(str(pid))\n{SUM}",
        SUM,
    ]
    batch = {"tests": [STDIN_TESTS[:1]] * 4, "allow_code_execution": True, "code_seconds": 0.5}
    assert code_reward(list(map(fenced, programs)), **batch) == [0.0, 0.0, 1.0, 1.0]
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))
