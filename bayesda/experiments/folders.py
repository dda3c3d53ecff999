"""The folder of a run: choosing it, holding it, and finishing one whose run was killed at the end."""

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from ..comparing.comparison import Comparison, load
from ..comparing.scoring import score
from ..runtime.errors import ExistingResultsError, InputError
from ..runtime.locks import FolderInUseError, holding
from . import cluster, running, sampling
from .running import CHECKPOINT, REPORT
from .settings import Experiment


def run_into(
    wanted: Path | None,
    name: str,
    experiment: Experiment,
    *,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
) -> tuple[Comparison, Path]:
    """Run into the wanted folder, or the first free one of results/NAME, results/NAME.2, ...

    Returns:
        The comparison, and the path of its report.
    """
    experiment.require_comparison("run")
    identity = {"experiment": experiment.to_toml(), "sources": _sources(experiment)}
    with claimed(wanted, name, identity, overwrite) as (folder, comparison):
        has_posterior = _holds_posterior(folder)
        if comparison is None:
            with cluster.connect(workers, scheduler, [experiment]) as client:
                comparison = running.run(experiment, folder / CHECKPOINT, client)
            comparison.results.attrs |= identity
            running.write(comparison, folder, overwrite)
        else:
            running.finish(comparison, folder)
        _discard_posterior(folder, has_posterior)
    return comparison, folder / REPORT


def posterior_into(
    wanted: Path | None,
    name: str,
    experiment: Experiment,
    *,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
) -> tuple[sampling.Sampled, Path]:
    """Sample into the wanted folder, or the first free one of results/NAME-posterior, ...

    Returns:
        The posterior and its forecast, and the path of their page.
    """
    identity = {"experiment": experiment.to_toml(), "sources": _sources(experiment)}
    with claimed(wanted, f"{name}-posterior", identity, overwrite, xr.DataTree) as (folder, stored):
        with cluster.connect(workers, scheduler, [experiment]) as client:
            sampled = sampling.sample(experiment, folder / CHECKPOINT, client, stored)
        sampled.tree.attrs |= identity
        sampling.write(sampled, folder)
    return sampled, folder / REPORT


def _holds_posterior(folder: Path) -> bool:
    with contextlib.suppress(InputError):
        return any((folder / own).exists() for own in sampling.OWN_FILES) and isinstance(
            load(folder), xr.DataTree
        )
    return False


def _discard_posterior(folder: Path, has_posterior: bool) -> None:
    """The other files of a posterior that has been replaced. Otherwise files of those names are a user's."""
    for name in sampling.OWN_FILES if has_posterior else ():
        (folder / name).unlink(missing_ok=True)


def score_into(
    wanted: Path | None, reference: Path, files: dict[str, list[Path]], *, overwrite: bool
) -> tuple[Comparison, Path]:
    """Score the files, into the wanted folder or the first free one of results/NAME-score, ..."""
    with claimed(wanted, f"{reference.resolve().stem}-score", None, overwrite) as (folder, _):
        comparison, has_posterior = score(reference, files), _holds_posterior(folder)
        running.write(comparison, folder, overwrite)
        _discard_posterior(folder, has_posterior)
    return comparison, folder / REPORT


def _sources(experiment: Experiment) -> str:
    """The digests of the user's files, as JSON. A pipe has none, and so never equals an earlier one."""
    digests = {str(path): os.urandom(8).hex() for path in sorted(experiment.files())}
    for path in cluster.user_paths([experiment]):
        with contextlib.suppress(OSError), path.open("rb") as file:
            digests[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return json.dumps(digests)


@contextlib.contextmanager
def claimed(
    wanted: Path | None, name: str, identity: dict[str, str] | None, overwrite: bool, kind: type = Comparison
) -> Iterator[tuple[Path, Any]]:
    """The folder, held against other runs, and the numbers of this same run if they are there already."""
    numbered = (Path("results") / (name if n == 1 else f"{name}.{n}") for n in itertools.count(1))
    for folder in numbered if wanted is None else [wanted]:
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(holding(folder))
                stored = None if overwrite else _unfinished(folder, identity, kind)
            except (FolderInUseError, ExistingResultsError):
                if wanted is not None or overwrite:
                    raise
                continue
            nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise InputError(
                    f"Cannot write to {folder}: {nearest} is not a writable folder. Choose another --out."
                )
            yield folder, stored
            return


def _unfinished(folder: Path, identity: dict[str, str] | None, kind: type) -> Any:
    """The numbers that this same run stored before it was stopped. Any other results are refused."""
    if identity and not (folder / REPORT).exists():
        with contextlib.suppress(InputError):
            stored = load(folder)
            tree = stored.results if isinstance(stored, Comparison) else stored
            if isinstance(stored, kind) and identity.items() <= tree.attrs.items():
                return stored
    running.require_no_results(folder)
    for name in (name for name in sampling.OWN_FILES if kind is xr.DataTree and (folder / name).exists()):
        raise ExistingResultsError(
            f"{folder} already holds {name}. Choose another --out, or pass --overwrite."
        )
    return None
