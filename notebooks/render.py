"""Run notebooks and store their outputs. `jupyter execute` would also stamp every cell with the time."""

import os
import sys
from pathlib import Path

import nbclient
import nbformat

# Lines of progress hold clock times too.
os.environ["BAYESDA_PROGRESS"] = "0"
for path in map(Path, sys.argv[1:]):
    notebook = nbformat.read(path, as_version=4)
    nbformat.write(nbclient.execute(notebook, cwd=str(path.parent), record_timing=False), path)
