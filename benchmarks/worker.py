"""One side of one case, in a process and an environment of its own. It runs once for each line it reads."""

import importlib
import json
import sys
import time
from pathlib import Path

import numpy as np

side, case, inputs, answer = sys.argv[1:]
replies, sys.stdout = sys.stdout, sys.stderr
module, compiling = importlib.import_module(f"sides.{side}"), []
if "jax" in sys.modules:
    # Tracing is left to the running time, as nested traces would be counted twice.
    sys.modules["jax"].monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            seconds * ("trace" not in event and "/compile/" in event)
        )
    )
run = getattr(module, case)(**np.load(inputs))
for _ in sys.stdin:
    compiling.clear()
    began = time.perf_counter()
    result = run()
    seconds = time.perf_counter() - began
    # Unlike getrusage's, this peak does not start from the parent's.
    peak = 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    print(
        json.dumps({"seconds": seconds, "compiling": sum(compiling), "bytes": peak}), file=replies, flush=True
    )
# A side that is timed with its statistics off gives a function, which runs again with them on.
np.save(answer, result() if callable(result) else result)
