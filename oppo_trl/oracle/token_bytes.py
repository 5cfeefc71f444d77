"""The bytes that each token stands for. Decoding one token cannot tell: it may hold a part of a character."""

import json
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

SPACE_MARK = "\u2581"  # how SentencePiece writes a space
_BYTE_TOKEN = re.compile(r"<0x([0-9A-Fa-f]{2})>")

# Byte-level BPE writes a visible Latin-1 byte as itself, and the others, in order, as the characters from U+0100 on.
_VISIBLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_HIDDEN = sorted(set(range(256)) - set(_VISIBLE))
_BYTE_OF = {chr(byte): byte for byte in _VISIBLE} | {chr(0x100 + i): byte for i, byte in enumerate(_HIDDEN)}


def token_bytes(tokenizer: Any, ids: Iterable[int]) -> list[bytes]:
    """One entry per id. A special token gives its name; an id that the tokenizer lacks (padded embeddings) gives b"".

    The bytes are exact where `has_exact_bytes` holds. Elsewhere (WordPiece) they are good enough to show.
    """
    read = _piece_reader(tokenizer)
    added = tokenizer.added_tokens_decoder
    size = len(tokenizer)

    def bytes_of(token_id: int) -> bytes:
        # Added tokens are stored as plain text, but for SentencePiece's runs of spaces.
        if token_id in added and (added[token_id].special or added[token_id].content.strip(SPACE_MARK)):
            return added[token_id].content.encode()
        if read is None:
            return _decoded(tokenizer, token_id) if 0 <= token_id < size else b""
        piece = tokenizer.backend_tokenizer.id_to_token(token_id) if token_id >= 0 else None
        return read(piece or "")

    return [bytes_of(int(token_id)) for token_id in ids]


def has_exact_bytes(tokenizer: Any) -> bool:
    """Whether a text is just its tokens' bytes, joined: true of byte-level BPE and of SentencePiece."""
    return _piece_reader(tokenizer) is not None


def pipeline_steps(stage: dict[str, Any] | None) -> list[dict[str, Any]]:
    """The steps of a normaliser, pre-tokeniser or decoder in tokenizer.json, with nested sequences flattened."""
    if stage is None:
        return []
    if stage["type"] != "Sequence":
        return [stage]
    children = next(value for value in stage.values() if isinstance(value, list))
    return [step for child in children for step in pipeline_steps(child)]


def _piece_reader(tokenizer: Any) -> Callable[[str], bytes] | None:
    decoder = getattr(getattr(tokenizer, "backend_tokenizer", None), "decoder", None)
    if decoder is None:
        return None
    kinds = {step["type"] for step in pipeline_steps(json.loads(decoder.__getstate__()))}
    if "ByteLevel" in kinds:
        return _byte_level_piece
    if kinds <= {"Metaspace", "Replace", "ByteFallback", "Fuse", "Strip"}:
        return partial(_sentencepiece_piece, byte_fallback="ByteFallback" in kinds)
    return None


def _byte_level_piece(piece: str) -> bytes:
    try:
        return bytes(_BYTE_OF[char] for char in piece)
    except KeyError:
        return piece.encode()


def _sentencepiece_piece(piece: str, byte_fallback: bool) -> bytes:
    if byte_fallback and (match := _BYTE_TOKEN.fullmatch(piece)):
        return bytes.fromhex(match[1])
    return piece.replace(SPACE_MARK, " ").encode()


def _decoded(tokenizer: Any, token_id: int) -> bytes:
    """What the token adds when it follows another, which shows the space before a word."""
    return tokenizer.decode([token_id] * 2)[len(tokenizer.decode([token_id])) :].encode()
