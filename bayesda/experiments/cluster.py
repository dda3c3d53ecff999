"""A Dask cluster whose workers can run an experiment: in float64, and with the user's own files."""

import contextlib
import importlib.metadata
import logging
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError
from . import building
from .settings import Experiment

_CONNECT_SECONDS = 15
_IMPORTED: dict[Path, bytes] = {}


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None, experiments: list[Experiment]) -> Iterator[Any]:
    """A client of a new local cluster or of an existing one, or None to work in this process."""
    if workers is None and scheduler is None:
        yield None
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give workers to start a local cluster, or a scheduler to join one, not both.")
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, got {workers}.")
    try:
        import distributed
    except ImportError:
        raise InputError("Workers need Dask. Install it with: pip install 'bayesda[dask]'") from None

    class Equipment(distributed.WorkerPlugin):
        """Set up on each worker, also on one that joins later or replaces a dead one."""

        name = "bayesda"

        def __init__(self) -> None:
            named = {path for experiment in experiments for path in experiment.files()}
            self.sources = {path for path in named if path.suffix == ".py"}
            self.files, self.version = user_files(experiments), importlib.metadata.version("bayesda")

        def setup(self, worker: Any) -> None:
            if workers is not None:
                # Ctrl-C reaches local workers too. The main process closes them, without their tracebacks.
                signal.signal(signal.SIGINT, signal.SIG_IGN)
            _equip(Path(worker.local_directory), self.files, self.sources, self.version)

    with contextlib.ExitStack() as stack:
        if scheduler is None:
            # Without the second address, the scheduler serves its pages on every interface.
            local = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.ERROR,
            )
            scheduler = stack.enter_context(local).scheduler_address
        try:
            client = stack.enter_context(
                distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {scheduler}: {error}. Check the address."
            ) from None
        try:
            client.register_plugin(Equipment())
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"The workers cannot run this: {error}. Install the same bayesda on them."
            ) from None
        except OSError as error:
            raise InputError(
                f"The workers cannot be given your files: {error}. Check their disks and their network."
            ) from None
        try:
            yield client
        except distributed.KilledWorker:
            raise InputError(
                "Every worker that took one piece of this work died. It may need more memory: run the same "
                "command with fewer workers, and it resumes."
            ) from None


def user_paths(experiments: list[Experiment]) -> list[Path]:
    """The data files, the model and method files, and the modules that those imported from beside them."""
    paths = {path for experiment in experiments for path in experiment.files() if path.is_file()}
    for path in (path for path in paths if path.suffix == ".py"):
        building.import_file(path)
    folders = {path.parent for path in paths if path.suffix == ".py"}
    for name, module in list(sys.modules.items()):
        file = Path(getattr(module, "__file__", None) or "")
        if file.suffix == ".py" and any(
            file.is_relative_to(folder / name.partition(".")[0]) or file == folder / f"{name}.py"
            for folder in folders
        ):
            paths |= set() if name.partition(".")[0] == "bayesda" else {file}
    return sorted(paths)


def user_files(experiments: list[Experiment]) -> dict[Path, bytes]:
    files = {path: path.read_bytes() for path in user_paths(experiments)}
    _IMPORTED.update({path: content for path, content in files.items() if path.suffix == ".py"})
    return files


def forget_edited_files() -> None:
    """Or a session would run the code that it first imported, and store the results as the new code's."""
    if any(not path.is_file() or path.read_bytes() != content for path, content in _IMPORTED.items()):
        building.forget_files(_IMPORTED)
        _IMPORTED.clear()


def _equip(folder: Path, files: dict[Path, bytes], sources: set[Path], version: str) -> None:
    # Importing bayesda, which unpickling this function did, has turned on float64.
    if (own := importlib.metadata.version("bayesda")) != version:
        raise RuntimeError(f"a worker has bayesda {own}, and this process has {version}")
    # A worker outlives a run, and the next may bring new versions of the same files.
    building.forget_files(building.COPIES.values())
    building.COPIES.clear()
    for path, content in files.items():
        copy = building.COPIES[path] = folder / "bayesda" / path.relative_to(path.anchor)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)
    for path in sources:
        building.import_file(path)
