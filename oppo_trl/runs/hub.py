"""Publishing to the Hugging Face Hub: the model's own files and its card, in one commit, and nothing else."""

import logging
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from accelerate.utils import broadcast_object_list, is_peft_model
from huggingface_hub import CommitInfo, CommitOperationAdd, CommitOperationDelete, HfApi, get_session, get_token
from huggingface_hub.errors import HfHubHTTPError, OfflineModeIsEnabled
from huggingface_hub.utils import httpx, parse_ratelimit_headers

from ..errors import InputError
from .folder import MANIFEST, PICKLED_ARGS, RunFolder, read_manifest
from .model_card import render_card

if TYPE_CHECKING:
    from trl import GRPOTrainer as _Trainer
else:
    _Trainer = object

logger = logging.getLogger(__name__)

# The pauses between the tries of one request, unless the Hub asks for longer ones.
RETRY_SECONDS = (1, 2, 4, 8, 16, 32, 64)
LONGEST_WAIT = 300  # the Hub counts requests over five minutes
SILENT_SECONDS = 300  # after which a connection counts as lost. The client itself would wait for ever
_PASSING = (408, 429, 500, 502, 503, 504)

T = TypeVar("T")

_FULL_WEIGHTS = re.compile(r"model(-\d+-of-\d+)?\.safetensors(\.index\.json)?")


def check_hub_access(args: Any) -> None:
    """With `push_to_hub` set, fail now, on every process, if the upload would be refused. All must call this."""
    if not args.push_to_hub:
        return
    refusal = None
    if args.process_index == 0:  # the only process that uploads, so the only one that needs a token
        try:
            open_repo(args, reconnections=3)  # at the start, a node with no route to the Hub is the likelier cause
        except InputError as error:
            refusal = str(error)
    if refusal := broadcast_object_list([refusal])[0]:
        raise InputError(refusal)


def open_repo(
    args: Any, token: str | None = None, private: bool | None = None, reconnections: int = len(RETRY_SECONDS)
) -> str:
    """Create the run's repository unless it exists, and return its full id."""
    name = args.hub_model_id or Path(args.output_dir).resolve().name
    token = token or args.hub_token or get_token()
    if not token:
        raise InputError("push_to_hub needs a Hub token with write access. Run `hf auth login`, or set HF_TOKEN.")
    api = HfApi(token=token)
    private = args.hub_private_repo if private is None else private
    on_pull_request = (args.hub_revision or "").startswith("refs/")
    try:
        repo = _retried(lambda: api.create_repo(name, private=private, exist_ok=True), reconnections).repo_id
        # Opening a repository that exists succeeds with any token.
        writes = _retried(lambda: _may_write(api, repo, on_pull_request))
        if writes and args.hub_revision not in (None, "main") and not on_pull_request:
            _retried(lambda: api.create_branch(repo, branch=args.hub_revision, exist_ok=True))
    except Exception as error:  # the client raises its own errors, its HTTP library's, and ValueError for a bad name
        raise InputError(
            f"Cannot open the Hub repository {name}: {_cause(error)}. Check hub_model_id, the connection, and that "
            "the token has write access."
        ) from error
    if not writes:
        raise InputError(
            f"The Hub token can only read {repo}, so it cannot upload. Use one with write access to that repository."
        )
    return repo


def _may_write(api: HfApi, repo: str, on_pull_request: bool) -> bool:
    if not on_pull_request:  # whose author needs no rights on the repository
        try:
            api.auth_check(repo, write=True)
            return True
        except HfHubHTTPError as error:
            if _status(error) in _PASSING:
                raise
            if _status(error) in (401, 403):
                return False
    # A mirror may lack that check, and then the token's own description has to do.
    with suppress(HfHubHTTPError, KeyError):
        token = api.whoami()["auth"]["accessToken"]
        if token["role"] == "fineGrained" and not on_pull_request:
            owners = (repo, repo.split("/")[0])
            scopes = [scope for scope in token["fineGrained"]["scoped"] if scope["entity"]["name"] in owners]
            return any("repo.write" in scope["permissions"] for scope in scopes)
        return token["role"] != "read"
    return True


def _status(error: BaseException | None) -> int | None:
    return error.response.status_code if isinstance(error, HfHubHTTPError) else None


def _retried(request: Callable[[], T], reconnections: int = len(RETRY_SECONDS)) -> T:
    """The answer to a request, made again while the Hub is busy or limits our rate, or the connection fails."""
    pauses = iter(RETRY_SECONDS)
    while True:
        try:
            with _timing_out():
                return request()
        except Exception as error:
            fault, pause = _passing_fault(error), next(pauses, None)
            reconnections -= _status(fault) is None
            if fault is None or pause is None or reconnections < 0:
                raise
            seconds = min(max(pause, _asked_wait(fault)), LONGEST_WAIT)
            event = f"answered {_status(fault)}" if _status(fault) else f"gave no answer ({_cause(fault)})"
            logger.warning("The Hub %s. Trying again in %g s.", event, seconds)
            time.sleep(seconds)


@contextmanager
def _timing_out() -> Iterator[None]:
    client = get_session()
    usual = client.timeout
    if usual.read is not None:  # the user's own
        yield
        return
    client.timeout = SILENT_SECONDS
    try:
        yield
    finally:
        client.timeout = usual


def _passing_fault(error: BaseException | None) -> BaseException | None:
    """The cause of `error`, if waiting may mend it. The client wraps whatever stops a large file's upload."""
    lost = (httpx.TimeoutException, httpx.NetworkError, httpx.RemoteProtocolError, ConnectionError, TimeoutError)
    while error is not None and not isinstance(error, OfflineModeIsEnabled):
        if isinstance(error, lost) or _status(error) in _PASSING:
            return error
        error = error.__cause__
    return None


def _asked_wait(fault: BaseException) -> int:
    if not isinstance(fault, HfHubHTTPError):
        return 0
    headers = fault.response.headers
    if asked := re.match(r"\d+$", headers.get("Retry-After", "")):
        return int(asked[0])
    limit = parse_ratelimit_headers(headers) if _status(fault) == 429 else None
    return limit.reset_in_seconds if limit else 0


def _cause(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__


def _model_files(folder: Path, run: Path) -> dict[str, Path]:
    """The model that was saved in `folder` and the run's card, by their names in the repository."""
    manifest = read_manifest(folder)
    if manifest is None:
        raise InputError(f"{folder} has no readable {MANIFEST}, so its model is not known. Save the model again.")
    files = {name: folder / name for name in manifest["model_files"] if name != PICKLED_ARGS}
    return files | ({"README.md": run / "README.md"} if (run / "README.md").is_file() else {})


def _commit(repo: str, files: dict[str, Path], message: str, token: str | None, revision: str | None) -> CommitInfo:
    api = HfApi(token=token)
    additions = [CommitOperationAdd(name, path) for name, path in files.items()]  # they remember what is uploaded

    def commit() -> CommitInfo:
        # Earlier weights that were split in another way would be loaded in place of these.
        earlier = _weights_on_hub(api, repo, revision) if any(map(_FULL_WEIGHTS.fullmatch, files)) else []
        deletions = [CommitOperationDelete(name) for name in earlier if name not in files]
        return api.create_commit(repo, [*additions, *deletions], commit_message=message, revision=revision)

    return _retried(commit)


def _weights_on_hub(api: HfApi, repo: str, revision: str | None) -> list[str]:
    try:
        return [name for name in api.list_repo_files(repo, revision=revision) if _FULL_WEIGHTS.fullmatch(name)]
    except HfHubHTTPError as error:
        if _status(error) in _PASSING:
            raise
        return []


def upload_saved_model(
    args: Any, repo: str, message: str = "End of training", token: str | None = None, revision: str | None = None
) -> CommitInfo:
    """Upload the model in `args.output_dir`. It only reads the folder, and involves no other process."""
    folder = Path(args.output_dir)
    files = _model_files(folder, folder)
    try:
        return _commit(repo, files, message, token or args.hub_token, revision or args.hub_revision)
    except Exception as error:
        raise InputError(
            f"The upload to {repo} failed: {_cause(error)}. The model is whole in {folder}. To upload it, repeat the "
            "command or the call to push_to_hub()."
        ) from error


def _snapshot(files: dict[str, Path], folder: Path) -> dict[str, Path]:
    """Second names for the files, in `folder`, which outlive the rotation of their checkpoint."""
    copies = {name: folder / str(i) for i, name in enumerate(files)}
    for name, copy in copies.items():
        try:
            os.link(files[name], copy)
        except OSError:
            shutil.copyfile(files[name], copy)
    return copies


class HubMixin(_Trainer):
    """Goes between `CheckpointMixin`, which lists the files of each saved model, and `GRPOTrainer`."""

    _tag_names = ["trl", "grpo", "oppo"]
    _uploads: ThreadPoolExecutor | None = None
    _last_upload: Future[Any] | None = None
    _card_dataset: str | None = None

    def init_hf_repo(self, token: str | None = None, private: bool | None = None) -> None:
        if self.is_world_process_zero():
            self.hub_model_id = open_repo(self.args, token, private)

    def create_model_card(
        self,
        model_name: str | Mapping[str, Any] | None = None,
        dataset_name: str | None = None,
        tags: str | Iterable[str] | None = None,
    ) -> None:
        """Write README.md in the output folder. A dataset that is named once stays on later cards."""
        if not self.is_world_process_zero():
            return
        if isinstance(model_name, Mapping):  # scripts that forget the `**` run under TRL
            fields = model_name
            model_name = fields.get("model_name")
            dataset_name, tags = dataset_name or fields.get("dataset_name"), tags or fields.get("tags")
        folder = Path(self.args.output_dir)
        folder.mkdir(parents=True, exist_ok=True)
        self._card_dataset = dataset_name or self._card_dataset
        card = render_card(
            self,
            str(model_name or "") or (self.args.hub_model_id or folder.resolve().name).split("/")[-1],
            self._card_dataset,
            [
                *self._tag_names,
                *(getattr(self.model, "model_tags", None) or []),
                *([tags] if isinstance(tags, str) else tags or []),
            ],
            is_adapter=is_peft_model(self.model),
        )
        draft = folder / ".README.md"  # replaced, not rewritten: an upload may be reading the card
        draft.write_text(card, encoding="utf-8")
        draft.replace(folder / "README.md")

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **kwargs: Any,
    ) -> CommitInfo | Future[CommitInfo] | None:
        """Save the model, then upload it with its card. Only the first process uploads.

        The others return once the model is saved: waiting for a long upload would trip their collective's time limit.
        """
        self.callback_handler.on_push_begin(self.args, self.state, self.control)
        self.save_model(_internal_call=True)
        if not self.is_world_process_zero():
            return None
        if self.hub_model_id is None:
            self.init_hf_repo(token, private)
        self.create_model_card(**kwargs)
        message = commit_message or "End of training"
        upload = self._queue_upload(upload_saved_model, self.args, self.hub_model_id, message, token, revision)
        return upload.result() if blocking else upload

    def _queue_upload(self, upload: Any, *arguments: Any) -> Future[Any]:
        # One worker, so that commits land in order.
        self._uploads = self._uploads or ThreadPoolExecutor(max_workers=1)
        self._last_upload = self._uploads.submit(upload, *arguments)
        return self._last_upload

    def _finish_current_push(self) -> None:
        if self._last_upload is not None:
            wait([self._last_upload])

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        args, checkpoint = self.args, Path(checkpoint_folder)
        manifest = read_manifest(checkpoint) if self.is_world_process_zero() else None  # None too while it is staged
        busy = self._last_upload is not None and not self._last_upload.done()
        if manifest is None or args.hub_strategy == "end" or (busy and not args.hub_always_push):
            return
        self.callback_handler.on_push_begin(args, self.state, self.control)
        run = RunFolder(args.output_dir)
        files = _model_files(checkpoint, run.path)
        if args.hub_strategy in ("checkpoint", "all_checkpoints"):
            target = "last-checkpoint" if args.hub_strategy == "checkpoint" else checkpoint.name
            files |= {f"{target}/{name}": checkpoint / name for name in [*manifest["files"], MANIFEST]}
            files.pop(f"{target}/{PICKLED_ARGS}", None)
        snapshot = Path(tempfile.mkdtemp(prefix="upload-", dir=run.partial))
        self._queue_upload(self._upload_progress, _snapshot(files, snapshot), snapshot, self.state.global_step)

    def _upload_progress(self, files: dict[str, Path], snapshot: Path, step: int) -> None:
        try:
            message = f"Training in progress, step {step}"
            _commit(self.hub_model_id, files, message, self.args.hub_token, self.args.hub_revision)
        except Exception as error:
            logger.warning("The upload of step %d failed, and training goes on: %s.", step, _cause(error))
        finally:
            shutil.rmtree(snapshot, ignore_errors=True)
