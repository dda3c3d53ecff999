"""Flipped bits, truncated files and full disks. A limit on the size of a file stands in for the full disk."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from systems import Walk

import bayesda as bda
from bayesda.io import results
from bayesda.problem import free_run
from bayesda.runtime.checkpoints import Checkpoints

DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def comparison():
    return bda.load(DATA / "comparison-v1.nc")


def flips(path, positions):
    """Flip one bit of the file at each position in turn."""
    content = path.read_bytes()
    with path.open("r+b", buffering=0) as file:
        for position in positions:
            os.pwrite(file.fileno(), bytes([content[position] ^ 1 << position % 8]), position)
            yield position
            os.pwrite(file.fileno(), content[position : position + 1], position)


def test_a_flipped_bit_is_refused_as_damage(comparison, tmp_path):
    kl = comparison.scores["kl"].to_numpy()[1].tobytes()
    content = (path := comparison.save(tmp_path)).read_bytes()
    for _ in flips(path, [content.index(part) + 5 for part in (kl, b"times starved", b"kalman")]):
        with pytest.raises(bda.InputError, match="is damaged"):
            bda.load(path)
    for _ in flips(path, [content.index(kl)]):
        with pytest.raises(OSError, match="filter returned failure|checksum"):
            xr.load_datatree(path, engine="h5netcdf")


@pytest.mark.parametrize("name", ["comparison", "sweep"])
def test_no_flipped_bit_or_lost_end_changes_what_is_loaded(name, tmp_path):
    tree = results.load(DATA / f"{name}-v1.nc")
    content = (path := results.save(tree, tmp_path, overwrite=False)).read_bytes()
    size = len(content)
    for _ in flips(path, [*range(64), *range(64, size - 64, size // 2000), *range(size - 64, size)]):
        with pytest.raises(bda.InputError, match="is damaged"):
            bda.load(path)
    xr.testing.assert_identical(results.load(path), tree)
    for damaged in (b"", content[:20], content[: size // 2], content[:-49], content[:-200] + bytes(200)):
        path.write_bytes(damaged)
        with pytest.raises(bda.InputError, match="is damaged"):
            bda.load(path)
    path.write_bytes(content[:-1])
    xr.testing.assert_identical(results.load(path), tree)


def test_results_that_a_user_edits_are_not_called_damaged(comparison, tmp_path):
    tree = xr.load_datatree(path := comparison.save(tmp_path))
    xr.testing.assert_identical(tree, comparison.results)
    tree.attrs["title"] = "Mine"
    tree["scores"] = tree["scores"].to_dataset().isel(method=[1])
    tree["first"] = tree["reference"].to_dataset().isel(time=0)
    tree.to_netcdf(tmp_path / "mine.nc", engine="h5netcdf")
    mine = bda.load(tmp_path / "mine.nc")
    assert list(mine.scores.index) == ["wrong"]
    xr.testing.assert_identical(bda.load(mine.save(tmp_path / "again.nc")).results, tree)
    with h5py.File(path, "r+") as file:
        file["scores/value"][...] = 7
    assert (bda.load(path).scores["kl"] == 7).all()
    xr.Dataset({"mine": 1.0}).to_netcdf(comparison.save(path, overwrite=True), "a", None, "more", "h5netcdf")
    assert bda.load(path).group("more")["mine"] == 1


def test_no_flipped_bit_changes_a_piece_of_a_chain_sweep_or_study(tmp_path):
    store, arrays = Checkpoints(tmp_path, {}), {"path": np.arange(700.0), "verdict": np.array("Certified")}
    store.save("piece", arrays)
    size = (path := tmp_path / "piece.npz").stat().st_size
    for _ in flips(path, [*range(200), *range(200, size - 500, 50), *range(size - 500, size)]):
        np.testing.assert_equal(store.load("piece") or arrays, arrays)
    np.testing.assert_equal(store.load("piece"), arrays)
    # As the first release wrote it.
    np.savez(path, **arrays)
    np.testing.assert_equal(store.load("piece"), arrays)


def test_the_cache_of_free_runs_heals_and_is_bounded(tmp_path, monkeypatch):
    def states(seed):
        free_run._latest.clear()
        return bda.free_run(Walk(), 999, 1, seed=seed)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("BAYESDA_CACHE_MB", "0.02")
    first, folder = states(0), tmp_path / "bayesda" / "runs"
    content = (piece := next(folder.glob("*.npz"))).read_bytes()
    piece.write_bytes(content.replace(b"(1000, 1)", b"(0000, 1)"))
    (folder / "settings.json").write_text("{")
    assert_array_equal(states(0), first)
    assert piece.read_bytes() == content
    os.utime(piece, (0, 0))
    states(1), states(2)
    assert len(list(folder.glob("*.npz"))) == 2 and not piece.exists()
    monkeypatch.setenv("BAYESDA_CACHE_MB", "1GB")
    with pytest.raises(bda.InputError, match="BAYESDA_CACHE_MB must be a number"):
        states(0)


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)


KERNELS = """
import sys, jax, numpy as np
from pathlib import Path
from bayesda.experiments.running import use_compilation_cache

use_compilation_cache()
folder = Path(jax.config.jax_compilation_cache_dir)
for damage in (None, lambda content: content[:50], lambda content: b"", lambda content: content[::-1]):
    if damage:
        (entry,) = folder.glob("jit_sin-*")
        entry.write_bytes(damage(entry.read_bytes()))
    jax.clear_caches()
    assert jax.numpy.sin(np.zeros(3)).sum() == 0
jax.clear_caches()
jax.config.update("jax_raise_persistent_cache_errors", True)
jax.numpy.sin(np.zeros(3))
"""


def test_the_cache_of_kernels_heals_and_is_bounded(tmp_path):
    (folder := tmp_path / "bayesda").mkdir()
    for age in range(5):
        with (path := folder / f"jit_old{age}-0-cache").open("wb") as file:
            file.truncate(400_000_000)
        os.utime(path, (1e9 - age, 1e9 - age))
    done = python(KERNELS, XDG_CACHE_HOME=str(tmp_path))
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(path.name for path in folder.glob("jit_old*")) == ["jit_old0-0-cache", "jit_old1-0-cache"]


FULL_DISK = """
import resource, sys
from pathlib import Path
import numpy as np
import bayesda as bda
from bayesda.runtime.checkpoints import Checkpoints
from bayesda.experiments import running
from bayesda.report import page

folder, comparison = Path(sys.argv[1]), bda.load(sys.argv[2])
comparison.results.attrs["experiment"], page.page = "", lambda comparison: 10**6 * "x"
for limit, write in (
    (0, lambda: comparison.save(folder, overwrite=True)),
    (60_000, lambda: comparison.save(folder, overwrite=True)),
    (3000, lambda: comparison.report(folder, overwrite=True)),
    (3000, lambda: Checkpoints(folder, {}).save("piece", {"path": np.ones(1000)})),
    # There is room for the numbers, but not for the report.
    (900_000, lambda: running.write(comparison, folder, True)),
):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        write()
    except bda.InputError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_full_disk_gives_the_error_alone_and_leaves_earlier_results(tmp_path):
    earlier = dict.fromkeys(["results.nc", "report.html", "scores.csv", "piece.npz", "settings.json"], b"{}")
    for name, content in earlier.items():
        (tmp_path / name).write_bytes(content)
    done = python(FULL_DISK, tmp_path, DATA / "comparison-v1.nc", PYTHONDONTWRITEBYTECODE="1")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("File too large. Make room") == 5
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == earlier
