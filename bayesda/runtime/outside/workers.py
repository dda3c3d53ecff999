"""Running a black box's members side by side, in processes.

Processes speed up pure Python too, and keep a solver's global state apart. They are new interpreters, as a
fork would hang in JAX, and they never import the user's script, which so needs no `__main__` guard.
"""

import atexit
import contextlib
import functools
import logging
import os
import pickle
import socket
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection, wait

import numpy as np

from .calls import Call, Fault, Members, is_installed

type Answer = tuple[list[np.ndarray], list[Fault]]

_log = logging.getLogger(__name__)
# Members differ in cost, so each worker takes several turns.
_TURNS = 4
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_pool: list["_Worker"] = []
# A compiled library that was set up in this process is not set up in the workers, so one result is compared.
verified: set[str] = set()


class _Worker:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        code = (
            f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import serve; serve({theirs.fileno()})"
        )
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-c", code],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=_ONE_THREAD | dict(os.environ),
            )
        self.connection, self.holds = Connection(ours.detach()), b""

    def send(self, parcel: bytes, members: Members, is_strict: bool) -> None:
        with contextlib.suppress(OSError):  # Receiving shows that it has died.
            self.connection.send((None if parcel == self.holds else parcel, members, is_strict))
        self.holds = parcel

    def receive(self, call: Call, count: int) -> Answer:
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            self.close()
            return _failed(call, count, f"ended its worker process, with status {self.process.returncode}")

    def close(self) -> None:
        self.connection.close()
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(ValueError):
            _pool.remove(self)


@atexit.register
def close_all() -> None:
    while _pool:
        _pool[-1].close()


def parcel(call: Call) -> bytes | None:
    """The call as it is now, with the folder and the environment. None if it cannot leave this process."""
    import cloudpickle

    # By name, a worker would import the user's modules from their files, and miss what was set since.
    own = [module for name, module in list(sys.modules.items()) if _is_users(name, module)]
    own = [module for module in own if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for by_value in (own, []):
        try:
            for module in by_value:
                cloudpickle.register_pickle_by_value(module)
            return pickle.dumps((sys.path, os.getcwd(), dict(os.environ), cloudpickle.dumps(call)))
        except Exception as error:  # noqa: BLE001
            cause = str(error)
        finally:
            for module in by_value:
                cloudpickle.unregister_pickle_by_value(module)
    _warn_of_threads(call.name, cause)
    return None


def _is_users(name: str, module: object) -> bool:
    about = getattr(module, "__dict__", {})
    file = about.get("__file__") or ""
    is_source = file.endswith(".py") and about.get("__name__") == name
    return is_source and not is_installed(file) and name.partition(".")[0] not in ("bayesda", "__main__")


@functools.cache
def _warn_of_threads(name: str, cause: str) -> None:
    _log.warning(
        "The black box %s cannot be sent to other processes (%s), so its workers are threads. It must be "
        "safe to enter from several at once, and pure Python will not speed up.",
        *(name, cause),
    )


def spread(
    call: Call, parcel: bytes | None, members: Members, is_strict: bool, check_in: Callable[[], None]
) -> Answer:
    """What `call.on` gives, from `call.workers` processes, or from threads if there is no parcel."""
    count = len(members.arrays[0])
    shares = np.array_split(
        np.arange(count), min(count, call.workers * (1 if call.is_vectorised else _TURNS))
    )
    parts = [members.at(rows) for rows in shares]
    results, faults = [np.full((count, *slot.shape), np.nan) for slot in call.slots], list[Fault]()
    answers = (
        _in_threads(call, parts, is_strict, check_in)
        if parcel is None
        else _in_processes(call, parcel, parts, is_strict, check_in)
    )
    for index, (values, failed) in answers:
        start = int(shares[index][0])
        for result, value in zip(results, values, strict=True):
            result[shares[index]] = value
        for fault in failed:
            faults.append(fault._replace(members=range(start + fault.members[0], start + fault.members.stop)))
    if parcel is not None and not faults and call.name not in verified:
        # A vectorised solver may choose its steps for all its members together.
        rows = shares[0] if call.is_vectorised else shares[0][:1]
        here = call.on(members.at(rows), True, check_in)[0]
        if not all(
            np.allclose(a, b[rows], 1e-8, 1e-12 * abs(b[rows]).max(initial=0))
            for a, b in zip(here, results, strict=True)
        ):
            close_all()
            return _failed(call, count, _DIFFERS)
        verified.add(call.name)
    return results, sorted(faults, key=lambda fault: fault.members.start)


_DIFFERS = (
    "gave another result in a worker process than in this one. Do its set-up inside the function, draw its "
    "noise with numpyro.sample, give each call files of its own, or use workers=1"
)


def _failed(call: Call, count: int, what: str) -> Answer:
    blank = [np.full((count, *slot.shape), np.nan) for slot in call.slots]
    return blank, [Fault(call.name, what, range(count), count)]


def _in_threads(
    call: Call, parts: list[Members], is_strict: bool, check_in: Callable[[], None]
) -> Iterator[tuple[int, Answer]]:
    with ThreadPoolExecutor(call.workers) as pool:
        for index, answer in enumerate(pool.map(lambda part: call.on(part, is_strict, check_in), parts)):
            yield index, answer
            if is_strict and answer[1]:
                pool.shutdown(cancel_futures=True)
                return


def _in_processes(
    call: Call, parcel: bytes, parts: list[Members], is_strict: bool, check_in: Callable[[], None]
) -> Iterator[tuple[int, Answer]]:
    for worker in [worker for worker in _pool if worker.process.poll() is not None]:
        worker.close()
    waiting, busy = list(range(len(parts)))[::-1], dict[_Worker, int]()
    try:
        while waiting or busy:
            check_in()
            while waiting and len(busy) < call.workers:
                if len(busy) == len(_pool):
                    _pool.append(_Worker())
                worker = next(worker for worker in _pool if worker not in busy)
                busy[worker] = waiting.pop()
                worker.send(parcel, parts[busy[worker]], is_strict)
            ready = wait([worker.connection for worker in busy], 0.1)
            for worker in [worker for worker in busy if worker.connection in ready]:
                answer = worker.receive(call, len(parts[busy[worker]].arrays[0]))
                waiting *= not (is_strict and answer[1])
                yield busy.pop(worker), answer
    finally:
        for worker in busy:
            worker.close()


def serve(descriptor: int) -> None:
    """A worker's life. It ends with its parent."""
    with contextlib.suppress(EOFError, OSError, KeyboardInterrupt), Connection(descriptor) as connection:
        while True:
            parcel, members, is_strict = connection.recv()
            if parcel is not None:
                sys.path[:], folder, environment, code = pickle.loads(parcel)
                os.chdir(folder)
                os.environ.clear()
                os.environ.update(_ONE_THREAD | environment)
                call = pickle.loads(code)
            results, faults = call.on(members, is_strict)
            sys.stdout.flush()
            connection.send((results, [fault._replace(error=_sendable(fault.error)) for fault in faults]))


def _sendable(error: BaseException | None) -> BaseException | None:
    """A traceback cannot leave its process, so it goes as a note."""
    if error is None:
        return None
    note = "In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__))
    try:
        own = pickle.loads(pickle.dumps(error))
    except Exception:  # noqa: BLE001
        own = RuntimeError(f"{type(error).__name__}: {error}")
    own.add_note(note)
    return own
