"""Models on the Hugging Face hub, or in its local cache."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from prcwm.errors import ModelError
from prcwm.models.families import INDEX, family_of
from prcwm.models.folders import files_in, needed_files


def resolve_commit(repository: str, revision: str | None) -> str:
    return _snapshot(repository, revision).name


def download(repository: str, revision: str | None, prefer_half: bool) -> Path:
    """Fetch the files that loading reads and no others. What is cached needs no connection."""
    from huggingface_hub import list_repo_files, snapshot_download

    snapshot = _snapshot(repository, revision)
    family = family_of((snapshot / INDEX).read_bytes(), repository)
    try:
        with _explained(repository):
            names = list_repo_files(repository, revision=snapshot.name)
    except ModelError:
        needed_files(family, files_in(snapshot))
        return snapshot
    files = needed_files(family, names, prefer_half)
    with _explained(repository):
        snapshot_download(repository, revision=snapshot.name, allow_patterns=files)
    return snapshot


def _snapshot(repository: str, revision: str | None) -> Path:
    """The cache's folder for this revision, which is named after its commit."""
    from huggingface_hub import hf_hub_download

    with _explained(repository):
        index = Path(hf_hub_download(repository, INDEX, revision=revision))
    family_of(index.read_bytes(), repository)  # refuses other models before any download
    return index.parent


@contextmanager
def _explained(repository: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the hub client's errors, and its HTTP library's, share no base
        raise ModelError(
            f"{repository} is no local folder, and the Hugging Face hub does not give it "
            f"({type(error).__name__}). Check the name and revision, the connection, "
            "HF_HUB_OFFLINE and HF_TOKEN; or give --model a diffusers folder, local or on S3; "
            "or try --model demo."
        ) from error
