"""A folder of finished pieces of one computation, so that running it again does only the rest."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError
from .files import write_text
from .seals import is_intact, write_sealed

MANIFEST = "settings.json"


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


class Checkpoints:
    """Pieces are sealed NumPy archives with no pickle.

    Args:
        folder: Where they are kept.
        settings: What they depend on. A folder that was begun with other settings is refused.
        adopt: Take the folder over instead, because it holds nothing that depends on its settings.
    """

    def __init__(self, folder: str | Path, settings: Mapping[str, Any], *, adopt: bool = False):
        self.folder, self._is_adopting = Path(folder), adopt
        self._text = json.dumps(dict(_flattened(settings)), indent=1, default=str)
        if adopt:
            return
        manifest = self.folder / MANIFEST
        if manifest.exists():
            self._require_same(manifest)
        elif any(self.folder.glob("*.npz")):
            raise InputError(
                f"{self.folder} holds pieces with no {MANIFEST}. Delete it, or use another folder."
            )

    def begin(self) -> None:
        if self._is_adopting or not (self.folder / MANIFEST).exists():
            write_text(self.folder / MANIFEST, self._text, overwrite=True)
            self._is_adopting = False

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        """The piece, or None if it must be done."""
        try:
            if is_intact(path := self.folder / f"{name}.npz") is False:
                return None
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return dict(archive)
        except MemoryError:
            raise
        except Exception:  # noqa: BLE001  # NumPy and zipfile raise many kinds of error on a damaged archive.
            return None

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        self.begin()
        path = self.folder / f"{name}.npz"
        write_sealed(path, lambda file: np.savez(file, allow_pickle=False, **arrays), overwrite=True)

    def _require_same(self, manifest: Path) -> None:
        try:
            before, now = dict(json.loads(manifest.read_text(encoding="utf-8"))), json.loads(self._text)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"{manifest} is damaged, so its pieces cannot be trusted. Delete that folder."
            ) from None
        changes = [
            f"{key} was {before.get(key, 'unset')} and is now {now.get(key, 'unset')}"
            for key in {**before, **now}
            if before.get(key) != now.get(key)
        ]
        if changes:
            raise InputError(
                f"{self.folder} holds work with other settings: {'; '.join(changes[:5])}. "
                "Restore them to resume it, or use another folder."
            )


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
