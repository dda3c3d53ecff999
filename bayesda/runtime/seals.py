"""A checksum at the end of a file, which shows any damage before a library parses the bytes.

HDF5's own checksums leave out attributes, text and scalars, and it can hang on a damaged header. A zip's
leave out its list of members. Both formats ignore bytes after their end, so other programs open a sealed
file as usual. HDF5 drops those bytes when it changes a file, so an edited file is merely unsealed.
"""

import hashlib
import io
from collections.abc import Callable
from pathlib import Path

from .files import write_file

_MARK = b"bayesda sha-256:"
SEAL_BYTES = len(_MARK) + hashlib.sha256().digest_size
_BLOCK = 2**20


def write_sealed(path: Path, serialise: Callable[[io.BytesIO], object], *, overwrite: bool) -> Path:
    def write(target: Path) -> None:
        # In memory, because HDF5 cannot close a file after a failed write, and then crashes at exit.
        serialise(content := io.BytesIO())
        with target.open("wb") as file, content.getbuffer() as view:
            file.write(view)
            file.write(_MARK + hashlib.sha256(view).digest())

    return write_file(path, write, overwrite=overwrite)


def is_intact(path: Path) -> bool | None:
    """Whether the file matches its seal, or None if it has none."""
    with path.open("rb") as file:
        size = file.seek(0, io.SEEK_END) - SEAL_BYTES
        file.seek(max(size, 0))
        if not (seal := file.read()).startswith(_MARK):
            return None
        file.seek(0)
        checksum = hashlib.sha256()
        for start in range(0, size, _BLOCK):
            checksum.update(file.read(min(_BLOCK, size - start)))
    return seal == _MARK + checksum.digest()
