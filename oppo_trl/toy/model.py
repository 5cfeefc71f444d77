"""The tokenizer and the two-layer model for the built-in tasks."""

from string import digits

import torch
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers
from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

from .tasks import FILLER


def build_tokenizer() -> PreTrainedTokenizerFast:
    """A whole fact (`3+7 `), a further term (`+7`) and `\\boxed{` are one token each, which keeps sequences short."""
    facts = [f"{a}+{b} " for a in digits for b in digits]
    terms = [f"+{digit}" for digit in digits]
    tokens = ["<pad>", "<eos>", "<unk>", *digits, *FILLER, *"=?;#\n}", "\\boxed{", *terms, *facts]
    backend = Tokenizer(models.WordLevel({token: i for i, token in enumerate(tokens)}, unk_token="<unk>"))
    backend.pre_tokenizer = pre_tokenizers.Split(Regex(r"\d\+\d |\+\d|\\boxed\{|[\s\S]"), "isolated")
    backend.decoder = decoders.Fuse()
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, pad_token="<pad>", eos_token="<eos>", unk_token="<unk>", padding_side="left"
    )


def build_model(tokenizer: PreTrainedTokenizerFast, seed: int = 0, positions: int = 64) -> GPT2LMHeadModel:
    """A random GPT-2 of about 80,000 parameters, with no dropout."""
    config = GPT2Config(
        vocab_size=len(tokenizer),
        n_positions=positions,
        n_embd=64,
        n_inner=128,
        n_layer=2,
        n_head=4,
        activation_function="gelu",
        initializer_range=0.06,
        resid_pdrop=0.0,
        embd_pdrop=0.0,
        attn_pdrop=0.0,
        bos_token_id=None,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )
    torch.manual_seed(seed)
    return GPT2LMHeadModel(config)
