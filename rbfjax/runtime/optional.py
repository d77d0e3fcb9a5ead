"""Imports of dependencies that are optional, or that wait for their first use."""

import contextlib
import importlib
from collections.abc import Callable, Iterator
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which is not installed. It comes with the "
            f'`{extra}` extra: in a checkout of rbfjax, run pip install ".[{extra}]".'
        ) from error


def load_shapely() -> Any:
    """It is slow to import, and only domains need it."""
    return importlib.import_module("shapely")


@contextlib.contextmanager
def progress_bar(shown: bool, **options: Any) -> Iterator[Callable[[float], Any]]:
    """A function that advances a tqdm bar by a count, or does nothing."""
    if not shown:
        yield lambda count: None
        return
    with require("tqdm", "progress").tqdm(**options) as bar:
        yield bar.update
