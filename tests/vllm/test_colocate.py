import pytest
import torch
from peft import LoraConfig
from transformers import AutoModelForCausalLM

from tests.examples.rewards import begins_as_the_solution, needs_a_start
from tests.vllm.by_hand import (
    GROUP,
    GROUPS,
    SOLUTION,
    TOLERANCE,
    Rollout,
    distance,
    kept_by_dynamic_sampling,
    make_trainer,
    record,
    step_by_hand,
    token_logps,
)


@pytest.mark.parametrize("skip", [True, False])
def test_a_step_with_the_importance_correction(vllm_model, tmp_path, skip):
    trainer = make_trainer(vllm_model, tmp_path, skip_uniform_groups=skip)
    rollouts = record(trainer)
    trainer.train()
    assert {rollout.prompt for rollout in rollouts} == {"one", "same old"}
    assert len({len(rollout.ids) for rollout in rollouts}) > 1
    assert distance(trainer, step_by_hand(vllm_model, rollouts)) < TOLERANCE
    assert distance(trainer, step_by_hand(vllm_model, rollouts, corrected=False)) > TOLERANCE


def test_dynamic_sampling_keeps_each_response_with_its_log_probabilities(vllm_model, tmp_path):
    trainer = make_trainer(vllm_model, tmp_path, variant="dapo", length_penalty_factor=0.0)
    rollouts = record(trainer)
    trainer.train()
    assert len(rollouts) > GROUP * GROUPS
    kept = kept_by_dynamic_sampling(rollouts)
    assert distance(trainer, step_by_hand(vllm_model, kept, token_mean=True)) < TOLERANCE


@pytest.mark.parametrize("dynamic", [False, True])
def test_top_k_narrows_the_loss_but_not_the_evidence(vllm_model, tmp_path, dynamic):
    # On a CPU, vLLM cannot return candidate sets as such, so TRL must not ask when it builds the engine.
    # The tokens to which vLLM gives a finite log-probability are the same sets.
    trainer = make_trainer(
        vllm_model, tmp_path, top_k=5, vllm_importance_sampling_correction=False, dynamic_sampling=dynamic
    )
    trainer.vllm_importance_sampling_correction = trainer.args.vllm_importance_sampling_correction = True
    trainer.vllm_generation.logprobs = 10

    def with_candidates(output):
        prompts, completions, logprobs, tokens, _ = output
        sampled, candidates = [], []
        for row in zip(completions, tokens, logprobs, strict=True):
            steps = [(token, dict(zip(top, logps, strict=True))) for token, top, logps in zip(*row, strict=True)]
            sampled.append([[top[token]] for token, top in steps])
            candidates.append([[token for token in top if top[token] > -1e3] for _, top in steps])
        return prompts, completions, sampled, None, candidates

    rollouts = record(trainer, with_candidates)
    trainer.train()
    assert min(len(step) for rollout in rollouts for step in rollout.candidates) == 5
    kept = kept_by_dynamic_sampling(rollouts) if dynamic else rollouts
    assert distance(trainer, step_by_hand(vllm_model, kept)) < TOLERANCE


def test_a_nan_from_vllm_leaves_its_token_uncorrected(vllm_model, tmp_path):
    trainer = make_trainer(vllm_model, tmp_path)
    generate = trainer.vllm_generation.llm.generate

    def with_nans(*args, **kwargs):
        results = generate(*args, **kwargs)
        for result in results[::2]:
            for entry in result.outputs[0].logprobs[0].values():
                entry.logprob = float("nan")
        return results

    trainer.vllm_generation.llm.generate = with_nans
    rollouts = record(trainer)
    trainer.train()
    assert sum(rollout.logps[0] is None for rollout in rollouts) == len(rollouts) // 2
    assert distance(trainer, step_by_hand(vllm_model, rollouts)) < TOLERANCE


@pytest.mark.parametrize("lora", [False, True])
def test_vllm_samples_from_the_updated_weights(vllm_model, tmp_path, lora):
    trainer = make_trainer(
        vllm_model,
        tmp_path,
        peft_config=LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM") if lora else None,
        optim="adamw_torch",
        learning_rate=0.03,
        max_steps=3,
        vllm_importance_sampling_mode="sequence_mask",
    )
    rollouts = record(trainer)
    trainer.train()
    gaps = [log["sampling/sampling_logp_difference/max"] for log in trainer.state.log_history[:3]]
    assert max(gaps) < 0.2  # vLLM computes in bfloat16
    first = AutoModelForCausalLM.from_pretrained(vllm_model)
    last = rollouts[-GROUP * GROUPS :]
    assert max((token_logps(first, r.prompt, r.ids) - torch.tensor(r.logps)).abs().max() for r in last) > 0.6


def test_a_restart_trains_on_what_vllm_wrote_after_the_prefix(vllm_model, tmp_path):
    trainer = make_trainer(vllm_model, tmp_path, reward=needs_a_start, restart_from="solution")
    rollouts = record(trainer)
    trainer.train()
    prefix = "So 6"  # half of what comes before the answer
    unaided, again = rollouts[: GROUP * GROUPS], rollouts[GROUP * GROUPS :]
    assert [rollout.prompt for rollout in again] == [rollout.prompt + prefix for rollout in unaided]
    room = trainer.args.max_completion_length - len(prefix)
    kept = [
        Rollout(first.prompt, second.ids[:room], second.logps[:room], None, prefix, float(i % 2))
        for i, (first, second) in enumerate(zip(unaided, again, strict=True))
    ]
    assert distance(trainer, step_by_hand(vllm_model, kept)) < TOLERANCE
    assert trainer.state.log_history[0]["reward"] == 0


@pytest.mark.parametrize("mode", ["token_truncate", "sequence_mask"])
def test_a_solution_is_imitated_with_no_correction_for_vllm(vllm_model, tmp_path, mode):
    settings = {"imitate_from": "solution", "vllm_importance_sampling_mode": mode}
    trainer = make_trainer(vllm_model, tmp_path, reward=begins_as_the_solution, **settings)
    trainer.train()
    model, tokenizer = AutoModelForCausalLM.from_pretrained(vllm_model), trainer.processing_class
    ids = [*tokenizer.encode(SOLUTION), tokenizer.eos_token_id]
    sum(-1.5 * token_logps(model, prompt, ids).mean() / 8 for prompt in ("one", "same old")).backward()
    assert distance(trainer, torch.cat([(w - w.grad).detach().flatten() for w in model.parameters()])) < TOLERANCE
