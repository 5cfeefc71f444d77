"""What FSDP2 needs, in older versions of torch, from a model whose output layer is never called."""

from typing import Any

from torch.distributed.fsdp import FSDPModule

from ..trl_compat.head import bare_model


def gather_afresh_in_each_pass(model: Any) -> None:
    """accelerate shards the last norm and the output layer as one group, and TRL's fused head calls only the norm.

    Until a backward pass, torch 2.8 then takes that group's pass for unfinished, and does not gather it for the next.
    So the step after an evaluation and a checkpoint, which puts it back in its shards, would crash.
    """
    bare = bare_model(model)

    def forget_the_last_pass(backbone: Any, inputs: Any) -> None:
        if isinstance(head := bare.get_output_embeddings(), FSDPModule):
            head._get_fsdp_state()._modules_to_run_forward.clear()

    bare.base_model.register_forward_pre_hook(forget_the_last_pass)
