"""Where the weights of pretrained models are kept, and how they get there.

A model is a plain folder with two files, so that it can be carried to a computer without a link.
The client of Hugging Face is not used, because it starts an interrupted download from the start.
"""

import hashlib
import os
import re
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from pv_pipeline.core.atomic import move, remove
from pv_pipeline.core.errors import ServiceError
from pv_pipeline.models.registry import PRETRAINED_MODELS, has_extra, wanted_models
from pv_pipeline.sites.site import Site

DEFAULT_NAME = "amazon/chronos-2"
PINNED_REVISIONS = {DEFAULT_NAME: "915ec4364a8c2ad819c5cbfaf17fb092943969b0"}
FOLDER_VARIABLE = "PV_PIPELINE_WEIGHTS"
# The weights come last, so a folder that has them is complete.
_FILES = ("config.json", WEIGHTS := "model.safetensors")
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_TIMEOUT_SECONDS = 60
_PROGRESS_SECONDS = 5


def _revisions_folder(name: str) -> Path:
    root = os.environ.get(FOLDER_VARIABLE) or Path.home() / ".cache" / "pv-pipeline" / "weights"
    return Path(root) / name.replace("/", "--")


def _is_folder(name: str) -> bool:
    return not _HUB_NAME.fullmatch(name) or Path(name).is_dir()


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def _folder_revision(path: Path, size: int, changed: int) -> str:
    """`size` and `changed` only tell the cache when to read the file again."""
    return _sha256(path)[:40]


def in_project(given: dict[str, Any], root: Path) -> dict[str, Any]:
    """A model's settings, with the whole path of a `name` that is a folder within `root`."""
    folder = root / str(given.get("name", DEFAULT_NAME))
    return given | {"name": str(folder.resolve())} if folder.is_dir() else given


def locate(name: str, revision: str | None = None) -> tuple[Path, str] | None:
    """The folder and the revision of a model on this computer, or None if it is not here.

    The revision of a user's own folder is the checksum of its weights. A name without a revision
    means the pinned one, or else the one that was downloaded first.
    """
    if _is_folder(name):
        if not (path := Path(name) / WEIGHTS).is_file():
            return None
        found = _folder_revision(path, path.stat().st_size, path.stat().st_mtime_ns)
        return (path.parent, found) if revision in (None, found) else None
    pattern = f"{revision or PINNED_REVISIONS.get(name, '*')}/{WEIGHTS}"
    paths = sorted(_revisions_folder(name).glob(pattern), key=os.path.getmtime)
    return (paths[0].parent, paths[0].parent.name) if paths else None


def _wanted(site: Site, root: Path) -> tuple[str, str | None]:
    given = in_project((site.models or {}).get("chronos", {}), root)
    return str(given.get("name", DEFAULT_NAME)), given.get("revision")


def weights_in_use(model: str, site: Site, root: Path) -> list[str]:
    """What a cache key needs of a pretrained `model`: its revision, if it can be used here."""
    found = model in PRETRAINED_MODELS and has_extra() and locate(*_wanted(site, root))
    # The size tells a whole copy from one that was cut short.
    return [f"{found[1]} {(found[0] / WEIGHTS).stat().st_size}"] if found else []


def how_to_get(name: str, revision: str | None = None) -> str:
    """One sentence on how to bring a model's missing weights to this computer."""
    if _is_folder(name):
        return f"Put the model's {' and '.join(_FILES)} in {name}, and use `run`."
    folder = _revisions_folder(name) / (revision or PINNED_REVISIONS.get(name, ""))
    return f"Use `run` while there is a link, or copy the folder {folder} from another computer."


def _fetch_file(url: str, path: Path, progress: Callable[[int, int], None]) -> None:
    """Append to what an earlier attempt left, and rename the file once its checksum is right."""
    import requests

    head = requests.head(url, timeout=_TIMEOUT_SECONDS, headers={"Accept-Encoding": "identity"})
    head.raise_for_status()
    checksum = head.headers.get("X-Linked-ETag", head.headers.get("ETag", "")).strip('W/"')
    part = path.with_name(f"{path.name}.part")
    done = part.stat().st_size if part.exists() else 0
    headers = {"Range": f"bytes={done}-", "Accept-Encoding": "identity"}
    with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as reply:
        if reply.status_code != requests.codes.range_not_satisfiable:
            reply.raise_for_status()
            done = done if reply.status_code == requests.codes.partial_content else 0
            size = done + int(reply.headers.get("Content-Length", 0))
            with part.open("ab" if done else "wb") as file:
                for chunk in reply.iter_content(1 << 16):
                    done += file.write(chunk)
                    progress(done, size)
    # Only large files have a SHA-256 as their tag.
    if len(checksum) == 64 and _sha256(part) != checksum:
        remove(part)
        raise OSError(f"{path.name} arrived damaged")
    move(part, path)


def download(name: str, revision: str | None, progress: Callable[[str], None]) -> None:
    """Fetch a model from Hugging Face, unless it is here. Raises `ServiceError` if that fails."""
    if _is_folder(name) or locate(name, revision):
        return
    import requests

    hub = os.environ.get("HF_ENDPOINT", "https://huggingface.co").rstrip("/")
    reported = -float("inf")

    def report(done: int, size: int) -> None:
        nonlocal reported
        if size > 1e6 and time.monotonic() - reported > _PROGRESS_SECONDS:
            progress(f"downloading {name}: {done / 1e6:,.0f} of {size / 1e6:,.0f} MB")
            reported = time.monotonic()

    try:
        if not (revision := revision or PINNED_REVISIONS.get(name)):
            reply = requests.head(f"{hub}/{name}/resolve/main/{WEIGHTS}", timeout=_TIMEOUT_SECONDS)
            reply.raise_for_status()
            revision = reply.headers.get("X-Repo-Commit", "")
            if not re.fullmatch(r"[0-9a-f]{40}", revision):
                raise OSError("the server names no revision")
        (folder := _revisions_folder(name) / revision).mkdir(parents=True, exist_ok=True)
        for file in _FILES:
            _fetch_file(f"{hub}/{name}/resolve/{revision}/{file}", folder / file, report)
    except OSError as error:
        if isinstance(error, requests.HTTPError) and error.response is not None:
            reason = f"status {error.response.status_code}. Check models.chronos.name"
        else:
            reason = (
                "the link failed" if isinstance(error, requests.RequestException) else f"{error}"
            )
        raise ServiceError(
            f"{name} could not be downloaded: {reason}. What has arrived is kept. "
            f"{how_to_get(name, revision)}"
        ) from None


def download_for(
    sites: list[Site], root: Path, progress: Callable[[str], None], models: Sequence[str] = ()
) -> list[str]:
    """Fetch the weights that these sites of the project at `root` lack.

    `models` replace those that the sites want. Returns the failures.
    """
    users = (site for site in sites if has_extra() and "chronos" in (models or wanted_models(site)))
    failures = []
    for name, revision in dict.fromkeys(_wanted(site, root) for site in users):
        try:
            download(name, revision, progress)
        except ServiceError as error:
            failures.append(str(error))
    return failures
