"""From flags and files to settings and runs, with nothing trained."""

from pathlib import Path

import pytest
import torch

from oppo_trl.cli import main
from oppo_trl.sweep.options import differences, identity, read_value, split_values
from oppo_trl.sweep.plan import make_plan
from oppo_trl.sweep.processes import share_machine


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plan_of(vary, settings=None, **options):
    return make_plan("smollm2_laptop", settings, vary, options, {}, output_dir="out")


def test_values_keep_their_own_commas():
    text = 'none,1e-4,True,007,It is {answer}.,"a, \\"b, c",[1, 2],{"a": "},", "b": 1},say "x",no'
    values = ["none", 1e-4, True, "007", "It is {answer}.", 'a, "b, c', [1, 2], {"a": "},", "b": 1}, 'say "x"', "no"]
    assert [read_value(value) for value in split_values(text)] == values


def test_fields_multiply_and_rates_are_tuned_first_then_seed_by_seed(capsys):
    flags = "--vary credit=outcome,oppo --vary variant=grpo,dapo learning_rate=1e-4,2e-4 --seeds 0 1 --tuning_seeds 9"
    main(["sweep", "--config", "smollm2_laptop", *flags.split(), "--output_dir", "out", "--dry_run"])
    *lines, advice = [line[6:] for line in capsys.readouterr().out.splitlines()]
    names = [f"credit={credit}, variant={variant}" for credit in ("outcome", "oppo") for variant in ("grpo", "dapo")]
    assert lines[:8] == [f"{name}, rate {rate}, seed 9 (tuning)" for name in names for rate in (0.0001, 0.0002)]
    assert lines[8:] == [f"{name}, seed {seed}" for seed in (0, 1) for name in names]
    assert "--array=0-7, and after those --array=8-15" in advice and not Path("out").exists()
    assert [setting.rates for setting in plan_of({"learning_rate": [0, "1e-3"]}).settings] == [(0.0,), (0.001,)]


def test_a_setting_wins_over_flags_and_they_over_the_file_and_the_recipe():
    Path("s.yaml").write_text("options: {max_steps: 1, beta: 1}\nsettings:\n  plain:\n  long: {max_steps: 3}\n")
    plain, long = plan_of({}, "s.yaml", max_steps=2).settings
    assert [(one.options["max_steps"], one.options["beta"]) for one in (plain, long)] == [(2, 1), (3, 1)]
    assert plain.evaluation == {"dataset_name": ["practice-sums"], "dataset_split": "test", "num_samples": 1}
    assert plain.start == long.start != plan_of({"temperature": [0.5]}).settings[0].start


def test_no_two_names_share_a_folder_or_leave_the_sweeps():
    names = ["a b", "a_b", "A b", "../a b", "é", "è", "x" * 300, "x" * 301]
    folders = [run.folder for run in plan_of({}, dict.fromkeys(names)).judged_runs({})[: len(names)]]
    assert len({str(folder).lower() for folder in folders}) == len(names)
    assert all(len(folder.parts) == 3 and ".." not in folder.parts for folder in folders)


def test_runs_differ_by_what_they_learn_and_hold_no_token():
    Path("rows.jsonl").write_text("1")
    options = {"dataset_name": "rows.jsonl", "beta": 0.0001, "reward_funcs": "a", "evidence_clip": None}
    old = identity(options, {})
    respelt = {"beta": "1e-4", "reward_funcs": ["a"], "evidence_clip": "none", "variant": "grpo", "logging_steps": 1}
    secrets = {"hub_token": "SECRET", "env": {"KEY": "SECRET"}, "model_init_kwargs": {"token": "SECRET"}}
    assert differences(old, identity(options | respelt, {"batch_size": 1})) == {} and "SECRET" not in str(
        identity(secrets, {})
    )
    assert differences(old, identity(options | {"variant": "dapo"}, {})) == {"variant": "variant was grpo, is dapo"}
    assert differences(old, identity(options | {"success_threshold": 0.5}, {}))  # which is not the same as unset
    Path("rows.jsonl").write_text("22")
    assert "the problems' digest" in differences(old, identity(options, {}))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Say what to compare"),
        ("--vary credit", "Write FIELD=A,B"),
        ("--vary credit=a,a", "one value twice"),
        ("--vary credit=a --vary credit=b", "names credit twice"),
        ("--vary seed=1,2", "Use --seeds"),
        ("--vary beta=0,1 --seed 3", "Use --seeds"),
        ("--vary beta=0,1 learning_rate=1,fast", "Give a number"),
        ("--vary beta=0,1 learning_rate=1,2 --seeds 100", "Seed 100 would both"),
        ("--vary beta=0,1 --points 0", "points is 0"),
        ("--vary beta=0,1 --jobs 0", "jobs is 0"),
        ("--vary beta=0,1 --task 6", "tasks 0 to 5"),
        ("--vary beta=0,1 learning_rate=1,2 --task 8", "Run the tasks 0 to 7 first"),
        ("--vary beta=0,1 --baseline beta=2", "not a setting"),
        ("--vary beta=0,1 --dataset_name rows.jsonl", "needs held-out problems"),
        ("--vary beta=0,1 --evaluate a.py:f", "Give both"),
        ("--vary beta=0,1 --output_dir rows.jsonl", "Cannot write"),
        ("--settings paper_mian", "Did you mean paper_main"),
        ("--settings rows.jsonl", "Give a recipe as --config"),
        ("--report_only", "Cannot read"),
    ],
)
def test_a_slip_is_named_before_anything_runs(flags, message):
    Path("rows.jsonl").write_text('{"prompt": "1+1", "answer": "2"}')
    with pytest.raises(SystemExit, match=message):
        main(["sweep", "--config", "smollm2_laptop", "--output_dir", "out", *flags.split()])


def test_jobs_share_out_the_visible_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    shares = {n: [slot.environment.get("CUDA_VISIBLE_DEVICES") for slot in share_machine(n)] for n in (1, 2, 3, 6)}
    assert shares == {1: [None], 2: ["4,5", "6,7"], 3: ["4", "5", "6"], 6: ["4", "5", "6", "7", "4", "5"]}
