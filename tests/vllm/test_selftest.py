"""The selftest's checks of vLLM, against a real engine and a real server."""

import pytest
from trl.generation.vllm_generation import VLLMGeneration

from oppo_trl.oracle.served import ServedTeacher
from tests.selftest.test_selftest import FRESH_COPY, results, run, wrap
from tests.tiny import save_tiny
from tests.vllm.serving import serve

VLLM = {"use_vllm": True, "vllm_mode": "colocate", "vllm_max_model_length": 256, "vllm_gpu_memory_utilization": 0.1}


def test_vllm_agrees_with_the_trainer_before_and_after_an_update(vllm_model):
    findings = run(vllm_model, temperature=0.8, **VLLM)
    assert not findings.failed, findings
    assert {"vLLM's log-probabilities", "vLLM after the update"} <= results(findings, "ok")


def test_weights_that_never_reach_vllm_fail(vllm_model, monkeypatch):
    wrap(monkeypatch, VLLMGeneration, "sync_weights", lambda *args: None)
    findings = run(vllm_model, **VLLM)
    assert [(row.check, row.remedy) for row in findings.failed] == [("vLLM after the update", "--use_vllm false")]


@pytest.fixture(scope="module")
def teacher_url(tmp_path_factory):
    teacher = save_tiny(tmp_path_factory.mktemp("teacher"), seed=1, head_dim=64)
    with serve(teacher, tmp_path_factory.mktemp("server") / "log") as url:
        yield url


@pytest.mark.parametrize("credit", ["oppo", "distill"])
def test_a_served_teacher_agrees_with_itself_and_with_its_weights(vllm_model, teacher_url, credit):
    findings = run(vllm_model, credit=credit, teacher_server_url=teacher_url)
    assert not findings.failed and {"served teacher", FRESH_COPY} <= results(findings, "ok"), findings


def test_served_scores_that_are_one_token_late_fail_with_no_weights_at_hand(vllm_model, teacher_url, monkeypatch):
    def late(score, teacher, *args):
        teacher.source = "/a/folder/on/the/servers/machine"
        return (found := score(teacher, *args))._replace(log_probs=found.log_probs.roll(1))

    wrap(monkeypatch, ServedTeacher, "score", late)
    findings = run(vllm_model, teacher_server_url=teacher_url)
    assert [row.check for row in findings.failed] == ["served teacher"] and FRESH_COPY in results(findings, "off")
