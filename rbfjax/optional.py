"""Imports of optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. It comes with the "
            f'`{extra}` extra: in a checkout of rbfjax, run pip install ".[{extra}]".'
        ) from error
