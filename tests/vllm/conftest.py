"""tests/vllm/install.sh builds the environment for these tests. Without vLLM they skip."""

import pytest

from tests.tiny import save_tiny
from tests.vllm.on_cpu import vllm_on_cpu


@pytest.fixture(scope="package", autouse=True)
def cpu_vllm():
    with vllm_on_cpu():
        yield


@pytest.fixture(scope="package")
def vllm_model(tmp_path_factory):
    """The folder of a tiny Qwen3 whose heads are wide enough for vLLM's CPU attention."""
    return save_tiny(tmp_path_factory.mktemp("model"), head_dim=64)
