import json
import re
from pathlib import Path

import pytest

from oppo_trl.commands import demo
from oppo_trl.errors import InputError

SCRIPT = Path(__file__).parents[2] / "examples" / "train_oppo.py"


@pytest.mark.slow
@pytest.mark.long
def test_a_short_demo_gains_25_points_and_can_be_repeated(tmp_path, capfd):
    run = tmp_path / "a demo"
    flags = ["--output_dir", str(run), "--max_steps", "40"]
    demo.main([*flags, "--train_script", str(SCRIPT)])
    summary = capfd.readouterr().out.splitlines()[-1]
    before, after = map(float, re.findall(r"([\d.]+)%", summary))
    assert after - before >= 25
    assert (run / "credit.html").is_file()
    trained_on = {json.loads(line)["prompt"] for line in (run / demo.START / demo.PROBLEMS).read_text().splitlines()}
    assert trained_on.isdisjoint(row["prompt"] for row in demo.TASK.problems(demo.HELD_OUT_PROBLEMS, "test"))

    demo.main(flags)
    assert capfd.readouterr().out.splitlines()[-1] == summary


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--output_dir", "."], "not from a demo"),
        (["--output_dir", "notes.txt"], "Cannot write"),
        (["--train_script", "missing.py"], "no file missing.py"),
        (["--max_steps", "0"], "at least 1"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("notes.txt").write_text("mine")
    with pytest.raises(InputError, match=message):
        demo.main(flags)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes.txt", "mine")]
