"""A teacher that lives in a vLLM server, which scores a response as a part of its prompt.

TRL's own client needs vLLM installed beside the trainer and waits for ever on a stalled server, so this has its own.
"""

import json
import logging
import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

import torch
from transformers import GenerationConfig, PretrainedConfig

from ..errors import InputError
from ..passes.packing import Pair
from ..passes.scoring import Images, Scorer, Scores

logger = logging.getLogger(__name__)

RETRY_SECONDS = (1, 2, 4, 8, 16, 32)  # the pauses between the tries of one request
TIMEOUT, FIRST_TIMEOUT = 600, 15  # for scores, which may wait in a queue; and for the first question at start-up
AT_ONCE = 16  # requests that each rank keeps open, for vLLM to batch
PROBE = "Say x = 12,345 − 6.7 (größer? 是的).\n\n\tThe answer isn't \\boxed{8}!"


class TeacherUnavailable(InputError):
    """The server has refused a request, or has not answered it after every retry."""


class ServedTeacher(torch.nn.Module):
    """Stands where the teacher's model would. It holds no weights, and learns what it can from the server."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self.url = _base_url(url)
        try:
            (card, *_) = self.ask("/v1/models", patient=False)["data"]
            self.name, self.source = card["id"], card.get("root") or card["id"]
            self.context = int(card["max_model_len"])
        except TeacherUnavailable as error:
            raise InputError(
                f"teacher_server_url: the server {error} Check the address, and that vLLM has finished starting."
            ) from error
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"teacher_server_url: what answers at {self.url} is no vLLM server. Check the port."
            ) from error
        self.config = PretrainedConfig(name_or_path=self.source)
        self.generation_config: GenerationConfig | None = None
        self.compute_dtype = torch.float32

    def ask(self, path: str, question: dict[str, Any] | None = None, patient: bool = True) -> Any:
        """The server's answer. With `patient`, a fault that may pass is tried again."""
        body = None if question is None else json.dumps({"model": self.name} | question).encode()
        request = Request(self.url + path, body, {"Content-Type": "application/json"})
        if key := os.environ.get("VLLM_API_KEY"):
            request.add_unredirected_header("Authorization", f"Bearer {key}")
        for pause in (*(RETRY_SECONDS if patient else ()), None):
            try:
                with urlopen(request, timeout=TIMEOUT if patient else FIRST_TIMEOUT) as reply:
                    return json.load(reply)
            except HTTPError as error:
                fault = f"answered {error.code} ({_message(error)})"
                passing = error.code in (408, 429) or error.code >= 500
            except (OSError, HTTPException, ValueError) as error:  # the last: an answer that is not whole JSON
                fault, passing = f"gave no usable answer ({getattr(error, 'reason', error)})", True
            if pause is None or not passing:
                break
            logger.warning("The teacher's server %s. Trying again in %s s.", fault, pause)
            time.sleep(pause)
        raise TeacherUnavailable(f"at {self.url} {fault}.")

    def score(self, pair: Pair, top_k: int) -> Scores:
        ids = torch.cat(pair).tolist()
        answer = self.ask("/v1/completions", {"prompt": ids, "max_tokens": 1, "prompt_logprobs": top_k})
        try:
            places = answer["choices"][0]["prompt_logprobs"][len(pair.prompt) :]
            sampled = zip(places, pair.response.tolist(), strict=True)
            log_probs = torch.tensor([place[str(token)]["logprob"] for place, token in sampled])
            best = [sorted(((each["logprob"], int(i)) for i, each in place.items()), reverse=True) for place in places]
            top = torch.tensor([each[:top_k] for each in best], dtype=torch.float64)  # (T, K, 2)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise TeacherUnavailable(f"at {self.url} answered without a log-probability for each token.") from error
        return Scores(log_probs, None, None, *((top[..., 1].long(), top[..., 0].float()) if top_k else ()))

    def reads_as(self, tokenizer: Any) -> bool:
        """Whether the server's tokenizer writes a text, and reads a spread of ids, as `tokenizer` does."""
        ids = tokenizer(PROBE, add_special_tokens=False)["input_ids"]
        if self.ask("/tokenize", {"prompt": PROBE, "add_special_tokens": False})["tokens"] != ids:
            return False
        spread = sorted({*range(0, len(tokenizer), 1 + len(tokenizer) // 500), *tokenizer.get_added_vocab().values()})
        try:
            return self.ask("/detokenize", {"tokens": spread}, patient=False)["prompt"] == tokenizer.decode(spread)
        except TeacherUnavailable:  # it refuses an id that it does not have
            return False

    def try_out(self, tokenizer: Any, top_k: int) -> None:
        """Score a text, to see that the server gives what a run will ask for, and how exactly it computes."""
        ids = torch.tensor(tokenizer(PROBE, add_special_tokens=False)["input_ids"][: self.context - 2])
        try:
            top = self.score(Pair(ids[:1], ids[1:]), max(top_k, 2)).top_log_probs
        except TeacherUnavailable as error:
            fix = f"Start it with --max-logprobs {max(top_k, 2)}, or lower distill_top_k."
            raise InputError(
                f"teacher_server_url: the server {error} {fix if 'logprobs' in str(error) else ''}"
            ) from error
        assert top is not None
        if top.logsumexp(dim=1).max() > 0.01:
            raise InputError(f"{self.url} gives logits, not log-probabilities. Start it without --logprobs-mode.")
        # A gap between two log-probabilities is a gap between two logits, and lies on the grid of their format.
        gaps = (top[:, 0] - top[:, 1]).double()
        for dtype, grid in ((torch.float16, 2**11), (torch.bfloat16, 2**8)):
            if ((gaps - (gaps * grid).round() / grid).abs() < 1e-5).float().mean() > 0.8:
                self.compute_dtype = dtype


@dataclass
class ServedScorer(Scorer):
    """Scores by asking a `ServedTeacher`. Ranks need not keep in step, and nothing is packed: vLLM batches."""

    def score(
        self,
        model: Any,
        pairs: Sequence[Pair],
        widths: Sequence[int] | None = None,
        images: Sequence[Images | None] | None = None,
        filler: tuple[Pair, Images] | None = None,
        top_k: int = 0,
    ) -> list[Scores]:
        keys = [(len(pair.prompt), torch.cat(pair).numpy().tobytes()) for pair in pairs]
        distinct = dict(zip(keys, pairs, strict=True))
        threads = ThreadPoolExecutor(AT_ONCE)
        try:
            answers = threads.map(lambda pair: model.score(pair, top_k), distinct.values())
            found = dict(zip(distinct, answers, strict=True))
        finally:
            # After one lasting fault, the requests in the queue need not fail too.
            threads.shutdown(cancel_futures=True)
        for scores in found.values():
            if scores.top_ids is not None:  # a model may have more embeddings than its tokenizer has tokens
                scores.top_ids.masked_fill_(scores.top_ids >= self.config.vocab_size, -1)
        return [found[key] for key in keys]


def served_scorer(teacher: ServedTeacher, tokenizer: Any) -> ServedScorer:
    # A request holds the last token too, which a local pass never reads, and needs room for one token more.
    config = PretrainedConfig(vocab_size=len(tokenizer), max_position_embeddings=teacher.context - 2)
    return ServedScorer(config, torch.device("cpu"), pack=False)


def _base_url(url: str) -> str:
    try:
        parts = urlsplit(url.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:  # a port that is no number
        usable = False
    if usable and parts.username is not None:
        raise InputError(
            "teacher_server_url holds a password, which checkpoints would store. Set VLLM_API_KEY instead."
        )
    if not usable or parts.query or parts.fragment or any(char.isspace() for char in parts.geturl()):
        raise InputError(f"teacher_server_url is {url!r}. Write it as http://HOST:PORT.")
    return parts.geturl().rstrip("/").removesuffix("/v1")


def _message(error: HTTPError) -> str:
    if error.code == 401:
        return "set VLLM_API_KEY to the server's key"
    try:
        return str(json.load(error)["error"]["message"])[:300]
    except (OSError, HTTPException, ValueError, KeyError, TypeError):
        return str(error.reason)
