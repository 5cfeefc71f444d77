"""Tiny real models whose tokens are whole phrases, so that a random one calls tools, or writes a program."""

import json

import torch

from tests.tiny import tiny_model, tiny_tokenizer


def tool_call(name, **arguments):
    return f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments})}\n</tool_call>"


def save_talker(path, phrases, chat_template=None, special=(), **overrides):
    """A model that says only `phrases` and the end of its turn, at random, with some regard to what came before."""
    tokenizer = tiny_tokenizer()
    tokenizer.chat_template = chat_template or tokenizer.chat_template
    tokenizer.add_tokens(list(special), special_tokens=True)
    tokenizer.add_tokens([phrase for phrase in phrases if phrase not in special])
    model = tiny_model(tokenizer=tokenizer, **{"max_position_embeddings": 4096} | overrides)
    said = [*tokenizer.convert_tokens_to_ids(list(phrases)), tokenizer.eos_token_id]
    with torch.no_grad():
        # One dimension is large at every position, and serves as the head's bias.
        model.get_input_embeddings().weight[:, 0] = 10
        head = model.get_output_embeddings().weight
        head[:, 0] = -5
        head[said, 0] = 0
        head[said] /= 4
    tokenizer.save_pretrained(path)
    model.save_pretrained(path)
    return str(path)
