"""Input past a limit is refused by a process that has too little memory and time to read it whole."""

import csv
import gzip
import json
import subprocess
import sys

import pytest

from oppo_trl import answer_reward, load_problems
from oppo_trl.data import read_rows, unpacking
from oppo_trl.data.limits import MAX_NESTING, MAX_RESPONSE_CHARACTERS
from oppo_trl.errors import InputError

from .files import write_jsonl

CAPPED = """
import resource, sys
from oppo_trl import answer_reward, load_problems
from oppo_trl.errors import InputError

resource.setrlimit(resource.RLIMIT_DATA, (400 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for name in sys.argv[1:]:
    try:
        answer_reward(["{" * 10**8], ["1"]) if name == "response" else load_problems(name)
    except InputError as error:
        print(error)
"""


def nested(depth):
    return '{"problem": "Q?", "answer": 1, "meta": ' + "[" * depth + "1" + "]" * depth + "}\n"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_refusals_under_a_cap_on_memory_and_time(tmp_path):
    gigabyte = gzip.compress(b"x" * 2**20) * 1024
    lines = gzip.compress((b"x" * 1023 + b"\n") * 1024) * 600
    files = {
        "line.jsonl.gz": (gzip.compress(b'{"problem": "Q?", "answer": 1}\n{"problem": "') + gigabyte, "line 2"),
        "line.csv.gz": (gzip.compress(b"problem,answer\n") + gigabyte, "limit of 128 MiB"),
        "line.json.gz": (gzip.compress(b'[{"problem": "') + gigabyte, "limit of 128 MiB"),
        "cell.csv.gz": (gzip.compress(b'problem,answer\n5" tall?,1\n"') + lines, "a quoted cell is over the limit"),
        "cell.jsonl.gz": (gzip.compress(b'{"problem": "a \\" ') + lines, "a quoted cell is over the limit"),
        "deep.jsonl": (nested(70).encode(), "limit of 40"),
        "deeper.jsonl": (nested(100_000).encode(), "limit of 40"),
    }
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content)
    names = [*(str(tmp_path / name) for name in files), "response"]
    done = subprocess.run([sys.executable, "-c", CAPPED, *names], capture_output=True, text=True, check=True)
    expected = [*(message for _, message in files.values()), "limit of 10,000,000"]
    for line, message in zip(done.stdout.splitlines(), expected, strict=True):
        assert message in line


@pytest.mark.parametrize("wrap", [lambda inner: [inner], lambda inner: {"k": inner}], ids=["lists", "objects"])
def test_nesting_at_the_limit_loads_and_past_it_does_not(tmp_path, wrap):
    cell = 1
    for _ in range(MAX_NESTING):
        cell = wrap(cell)
    row = {"problem": "Q?", "answer": 1}
    assert load_problems(write_jsonl(tmp_path / "p.jsonl", [row | {"meta": cell}]))[0]["meta"] == cell
    for source in (write_jsonl(tmp_path / "p.jsonl", [row | {"meta": wrap(cell)}]), [row | {"meta": wrap(cell)}]):
        with pytest.raises(InputError, match="(line|row) 1: .*limit of 40"):
            load_problems(source)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_quotes_that_close_or_never_opened_are_no_long_cell(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(unpacking, "MAX_LINE_BYTES", 200)
    problems = ['Say "a,\n""b"', "C:\\", '"', 'x\\"'] * 20
    with (tmp_path / "p.csv").open("w", encoding=encoding, newline="") as file:
        csv.writer(file).writerows([["problem", "answer"], *([text, 1] for text in problems)])
        file.write('5" tall,1\n' + "plain,1\n" * 60)
    (tmp_path / "p.jsonl").write_text(
        "".join(json.dumps({"problem": p, "answer": 1}) + "\n" for p in problems), encoding
    )
    for size in (7, 16, 61):  # so that each kind of quote falls at the end of some piece
        monkeypatch.setattr(unpacking, "_CHUNK", size)
        assert (len(read_rows(tmp_path / "p.csv")), len(read_rows(tmp_path / "p.jsonl"))) == (141, 80)


def test_text_that_only_looks_deep_stays_text(tmp_path):
    text = "[" * 100_000
    (tmp_path / "p.jsonl").write_text(json.dumps({"problem": text, "answer": text}))
    assert load_problems(tmp_path / "p.jsonl")[0]["answer"] == text


def test_a_response_at_the_limit_is_graded():
    longest = r"\boxed{5}".rjust(MAX_RESPONSE_CHARACTERS, "a")
    assert answer_reward([longest], ["5"]) == [1.0]
    with pytest.raises(InputError, match="10,000,001 characters"):
        answer_reward([[{"role": "assistant", "content": "a" + longest}]], ["5"])
