"""Set-up for real vLLM on a CPU. tests/vllm/install.sh builds the environment; without vLLM these tests skip."""

from functools import partialmethod

import pytest
import torch

from tests.tiny import save_tiny

ENVIRONMENT = {
    "VLLM_HOST_IP": "127.0.0.1",
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    # Compiling a tiny model takes far longer than running it.
    "TORCH_COMPILE_DISABLE": "1",
}


def keep_plain_weights(layer, remove_weight):
    layer.cpu_linear = torch.nn.functional.linear


@pytest.fixture(scope="package", autouse=True)
def cpu_vllm():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        vllm = pytest.importorskip("vllm", reason="needs vLLM: run `make test-vllm`")
        # The CPU back end repacks its weights once they are loaded, and could then take no new ones from the trainer.
        patch.setattr("vllm.model_executor.layers.utils.dispatch_cpu_unquantized_gemm", keep_plain_weights)
        # Left alone, the first engine's cache would take the share of memory that all engines of this process have.
        patch.setattr(vllm.LLM, "__init__", partialmethod(vllm.LLM.__init__, kv_cache_memory_bytes=2**25))
        with torch.compiler.set_stance("force_eager"):
            yield


@pytest.fixture(scope="package")
def vllm_model(tmp_path_factory):
    """The folder of a tiny Qwen3 whose heads are wide enough for vLLM's CPU attention."""
    return save_tiny(tmp_path_factory.mktemp("model"), head_dim=64)
