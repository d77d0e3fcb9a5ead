"""Run the notebooks named on the command line, and store their outputs."""

import sys

import nbformat
from nbclient import execute

for path in sys.argv[1:]:
    notebook = nbformat.read(path, 4)
    execute(notebook, record_timing=False, coalesce_streams=True)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)
