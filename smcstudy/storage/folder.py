"""Claiming an output folder for one writer."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from smcstudy.errors import InputError
from smcstudy.storage.format import STORE

STUDY_LOCK, SWEEP_LOCK = ".study.lock", ".sweep.lock"
SWEEP_INDEX = "sweep.json"
_SIGNS = {STUDY_LOCK: f"{STORE}/status/zarr.json", SWEEP_LOCK: SWEEP_INDEX}
_LITTER = {".DS_Store", ".gitkeep", "Thumbs.db", "lost+found"}


@contextlib.contextmanager
def claim(folder: Path, lock_name: str) -> Iterator[None]:
    """Lock a folder that is new, empty or already ours. The lock dies with its process."""
    refuse_if_foreign(folder, lock_name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / lock_name).touch()
        lock = filelock.FileLock(folder / lock_name)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another smcstudy is writing to {folder}. Wait for it, or choose another output."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another output."
        ) from None
    try:
        yield
    finally:
        lock.release()


def refuse_if_foreign(folder: Path, lock_name: str) -> None:
    if folder.is_file():
        raise InputError(f"output {folder} is a file. Name a new or empty folder.")
    names = sorted({path.name for path in folder.glob("*")} - _LITTER)
    if names and lock_name not in names and not (folder / _SIGNS[lock_name]).exists():
        raise InputError(
            f"output {folder} already holds something else ({names[-1]}), and has been left as it "
            "is. Name a new or empty folder."
        )
