"""Real runs of a tiny model: in this process through the hooks, and through the command."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest
import yaml
from transformers import TrainerCallback, set_seed

from oppo_trl.commands import train
from oppo_trl.errors import InputError
from oppo_trl.runs.readings import Readings
from oppo_trl.sweep import run_sweep
from oppo_trl.sweep.store import Store, key_of, scores_of
from oppo_trl.sweep.work import _own_port
from tests.launch import ROOT
from tests.tiny_run import SETTINGS, make_trainer, rare, rows, same, saved_weights, write_rows

from . import hooks


def test_later_seeds_rates_and_names_repeat_nothing_and_a_failure_is_tried_again(tmp_path):
    built, scored, broken = [], [], {1}

    def trainer(options):
        built.append((options.get("beta", 0), options["learning_rate"], options["seed"]))
        if options["seed"] in broken:
            raise MemoryError("out of memory")
        return hooks.oppo(options)

    def evaluate(trainer, options):
        scored.append(trainer.state.global_step)
        return hooks.chance_of_odd(trainer, options)

    shared = {"trainer": trainer, "evaluate": evaluate, "max_steps": 2, "points": 2, "credit": "outcome"}
    sweep = partial(run_sweep, output_dir=tmp_path, learning_rate=0.0, **shared)
    first = sweep(settings={"a": {}}, seeds=[0, 1])
    assert scored == [0, 1, 2] and "seed 1 failed, and is left out. MemoryError: out of memory" in str(first)
    broken.clear()
    # The same setting under a new name, with a default spelt out, and a second rate.
    later = sweep(settings={"b": {"variant": "grpo"}}, seeds=[0, 1], tuning_seeds=[7], learning_rate=[0, 1e-9])
    rate = later.summary["settings"][0]["learning_rate"]
    assert built[2:] == [(0, 0, 7), (0, 1e-9, 7), *([(0, rate, 0)] if rate else []), (0, rate, 1)]
    assert scored[3:5] == [2, 2] and scored.count(0) == 1  # a tuning run is scored at its end alone
    assert later.summary["settings"][0]["seeds"] == [0, 1]
    with pytest.raises(InputError, match="max_steps was 2, is 3"):
        sweep(settings={"b": {}}, max_steps=3)


def test_costs_are_those_of_training_and_evaluating_changes_no_weight(tmp_path, monkeypatch):
    sampled, trainers, clock, idle = [], [], time.perf_counter, []
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1000 * len(idle))

    def reward(completion_ids, **kwargs):
        sampled.append(sum(map(len, completion_ids)))
        return rare(completion_ids)

    class Killed(TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            if state.global_step == 3 and len(trainers) == 1:
                raise RuntimeError("killed")

    def trainer(options):
        extras = {"reward_funcs": reward, "callbacks": [Killed()]}
        trainers.append(make_trainer(options.pop("output_dir"), trainer_options=extras, **options))
        return trainers[-1]

    def evaluate(trainer, options):
        idle.append(set_seed(len(idle)))  # as if it took 1,000 s, and drew random numbers
        return hooks.chance_of_odd(trainer, options)

    options = {"max_steps": 4, "variant": "dapo", "save_steps": 2, "logging_steps": 3}
    for _ in range(2):
        run_sweep(None, {"a": options}, trainer=trainer, evaluate=evaluate, seeds=[0], output_dir=tmp_path)
    sampled.clear()
    (plain := trainer(options | {"output_dir": tmp_path / "plain", "seed": 0})).train()
    (points,) = (result["points"] for result in Store(tmp_path).read())
    assert [point["steps"] for point in points] == [0, 1, 2, 3, 4] and len(sampled) > 4  # some groups were dropped
    assert points[-1]["tokens"] == sum(sampled)
    assert all(a["seconds"] < b["seconds"] < 1000 for a, b in zip(points, points[1:], strict=False))
    assert same(plain.model.state_dict(), trainers[1].model.state_dict()) and len(idle) == 5


@pytest.mark.slow
def test_the_command_is_stopped_resumed_and_equal_to_train(tmp_path, sources):
    held_out = write_rows(tmp_path / "held.jsonl", rows(20)[8:])
    recipe = SETTINGS | sources | {"reward_funcs": "tests.tiny_run:parity", "instruction": "", "max_steps": 6}
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    rival = {"trainer": "tests.sweep.hooks:distillation", "max_steps": 2, "not_of_ours": 1}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump({"ours": {}, "rival": rival}))
    flags = ["--config", tmp_path / "recipe.yaml", "--settings", tmp_path / "s.yaml", "--eval_dataset_name", held_out]
    flags += ["--points", 2, "--seeds", 5, "--output_dir", out := tmp_path / "out"]
    line = [sys.executable, "-m", "oppo_trl", "sweep", *map(str, flags)]
    start = partial(subprocess.Popen, cwd=ROOT, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}, text=True)

    run = out / "runs/ours/seed-5-rate-0.01"
    with start([*line, "--task", "0"]) as stopped:
        while not Readings(run).by_step() and stopped.poll() is None:
            time.sleep(0.01)
        stopped.send_signal(signal.SIGTERM)
    assert stopped.returncode == 130 and not Store(out).read()
    with start([*line, "--jobs", "2"], stdout=subprocess.PIPE) as resumed:
        assert "It is unclear whether rival differs from ours" in resumed.stdout.read()
    assert resumed.returncode == 0 and "Resuming from" in (run / "train.log").read_text()

    ours, theirs = sorted(Store(out).read(), key=key_of)
    assert [[point["steps"] for point in one["points"]] for one in (ours, theirs)] == [[0, 3, 6], [0, 1, 2]]
    assert 0 < theirs["points"][-1]["tokens"] <= 2 * 8 * 4 and len(list(out.glob("untrained/*/results.json"))) == 1
    evaluated = json.loads((run / "evals/step-6/results.json").read_text())
    assert scores_of(ours["points"][-1])["held.jsonl"].mean() == evaluated["pass_at_k"]["1"]["value"] > 0
    summary = json.loads((out / "sweep.json").read_text())
    assert [(one["name"], one.get("verdict")) for one in summary["settings"]] == [("ours", None), ("rival", "unclear")]
    assert (out / "sweep.html").exists() and not (run / "snapshots").exists()
    train.main(["--config", str(tmp_path / "recipe.yaml"), "--seed", "5", "--output_dir", str(tmp_path / "alone")])
    assert same(saved_weights(run), saved_weights(tmp_path / "alone"))


def test_only_a_run_that_asks_for_a_launcher_gets_a_port():
    assert _own_port({"accelerate_config": "zero3"})[0] == "--main_process_port"
    assert _own_port({"accelerate_config": None}) == _own_port({"accelerate_config": "single_device"}) == []
