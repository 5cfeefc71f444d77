"""Two sharded ranks, each with an engine that must receive the weights, gathered from both ranks' shards."""

import json
import sys
from pathlib import Path

import pytest

from tests.launch import launch
from tests.tiny import save_tiny
from tests.tiny_run import write_rows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cases(vllm_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    rows = [
        {"problem": f"{i} + {i}?", "answer": 2 * i, "solution": f"So we double it: \\boxed{{{2 * i}}}"}
        for i in range(16)
    ]
    shared = {
        "config": "qwen3_4b_teacher",
        "variant": "dapo",
        "model_name_or_path": vllm_model,
        "teacher_model_name_or_path": save_tiny(folder / "teacher", "llama", seed=1),
        "dataset_name": write_rows(folder / "problems.jsonl", rows),
        "reward_funcs": "tests.examples.rewards:alternate",
        "instruction": "",
        "bf16": False,
        "gradient_accumulation_steps": 2,
        "max_completion_length": 8,
        "vllm_max_model_length": 128,
        "vllm_gpu_memory_utilization": 0.1,
        "learning_rate": 0.03,
        "warmup_steps": 0,
        "max_steps": 3,
        "logging_steps": 1,
    }
    asleep = {
        "vllm_enable_sleep_mode": True,
        # ZeRO-3 prefetches only weights of over 100,000 numbers.
        "model_name_or_path": save_tiny(folder / "wide", head_dim=64, intermediate_size=3200, initializer_range=0.02),
        "learning_rate": 0.003,
        "reward_funcs": "tests.tiny_run:rare",
        "eval_dataset_name": write_rows(folder / "held-out.jsonl", rows[:4]),
        "eval_strategy": "steps",
        "eval_steps": 1,
        "per_device_eval_batch_size": 8,
    }
    restarts = {"restart_from": "solution", "reward_funcs": "tests.examples.rewards:needs_a_start", "variant": "grpo"}
    imitation = {"imitate_from": "solution", "max_completion_length": 32, "variant": "grpo"}
    imitation["reward_funcs"] = "tests.examples.rewards:begins_as_the_solution"
    return {"paper": shared, "restarts": shared | restarts, "imitation": shared | imitation, "asleep": shared | asleep}


def train(config, cases, names, folder):
    """The log of each named case. They share one launch."""
    options = [cases[name] | {"output_dir": folder / name} for name in names]
    jobs = [{"argv": [str(part) for name, value in case.items() for part in (f"--{name}", value)]} for case in options]
    # DeepSpeed would compile its operators anew each time that two environments took turns with one cache.
    env = {"TORCH_EXTENSIONS_DIR": str(Path(sys.prefix) / "torch_extensions")}
    result = launch(config, "tests/vllm/on_cpu.py", json.dumps(jobs), timeout=900, env=env)
    assert result.returncode == 0, result.stdout[-9000:]
    return {
        name: json.loads((folder / name / "checkpoint-3/trainer_state.json").read_text())["log_history"]
        for name in names
    }


@pytest.fixture(scope="module")
def zero3(cases, tmp_path_factory):
    return train("cpu_zero3", cases, list(cases), tmp_path_factory.mktemp("zero3"))


@pytest.fixture(scope="module")
def fsdp2(cases, tmp_path_factory):
    return train("fsdp2", cases, ["asleep"], tmp_path_factory.mktemp("fsdp2"))


def assert_the_engines_follow(log, prefix=""):
    # At this learning rate, an engine left with the first weights is off by more than 0.6 (see test_colocate.py).
    name = f"{prefix}sampling/sampling_logp_difference/max"
    gaps = [entry[name] for entry in log if name in entry]
    assert len(gaps) == 3 and max(gaps) < 0.2


def test_the_papers_whole_set_up(zero3):
    steps = zero3["paper"]
    assert [step["oppo/rollouts"] for step in steps] == [32] * 3
    assert all(step["grad_norm"] > 0 and step["oppo/evidence_abs"] > 0 for step in steps)
    assert_the_engines_follow(steps)


@pytest.mark.parametrize("sharding", ["zero3", "fsdp2"])
def test_sleep_mode_with_evaluation_and_dynamic_sampling(sharding, request):
    """Both wake the engine after a pass with no backward, which leaves some weights gathered."""
    log = request.getfixturevalue(sharding)["asleep"]
    assert max(entry.get("oppo/rollouts", 0) for entry in log) > 32
    assert_the_engines_follow(log)
    assert_the_engines_follow(log, "eval_")


def test_restarts(zero3):
    steps = zero3["restarts"]
    assert all(step["restart/groups"] == 1 and step["restart/mixed"] > 0 and step["grad_norm"] > 0 for step in steps)
    assert_the_engines_follow(steps)


def test_imitation(zero3):
    steps = zero3["imitation"]
    assert all(step["imitation/groups"] == 1 and step["reward"] == 0 and step["grad_norm"] > 0 for step in steps)
    assert_the_engines_follow(steps)
