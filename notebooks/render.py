"""Run notebooks and store their outputs. `jupyter execute` would also stamp every cell with the time."""

import sys
from pathlib import Path

import nbclient
import nbformat

for path in map(Path, sys.argv[1:]):
    notebook = nbformat.read(path, as_version=4)
    nbformat.write(nbclient.execute(notebook, cwd=str(path.parent), record_timing=False), path)
