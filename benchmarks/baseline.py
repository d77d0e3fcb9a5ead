"""Builds and calls baseline.cpp. On Debian it needs g++, libeigen3-dev and libnanoflann-dev."""

import ctypes
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np

SOURCE = Path(__file__).with_suffix(".cpp")
LIBRARY = SOURCE.parents[1] / "build" / "baseline.so"
FLAGS = "-O3 -march=native -DNDEBUG -fopenmp -shared -fPIC -I/usr/include/eigen3"


@cache
def load():
    if not LIBRARY.exists() or LIBRARY.stat().st_mtime < SOURCE.stat().st_mtime:
        LIBRARY.parent.mkdir(exist_ok=True)
        flags = f"{FLAGS} {os.environ.get('CXXFLAGS', '')}".split()
        if subprocess.run([os.environ.get("CXX", "c++"), *flags, SOURCE, "-o", LIBRARY]).returncode:
            sys.exit("The baseline needs Eigen and nanoflann. Name their folders in CXXFLAGS.")
    # Otherwise its idle threads spin, and take the cores from what is timed next.
    os.environ.setdefault("GOMP_SPINCOUNT", "0")
    function, array = ctypes.CDLL(str(LIBRARY)).baseline, np.ctypeslib.ndpointer(float, flags="C")
    function.argtypes = array, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_double, array
    return function


def laplacian_weights(nodes, size, eps):
    """For each node, on its nearest nodes in order of distance."""
    weights = np.empty((len(nodes), size))
    load()(np.ascontiguousarray(nodes), *nodes.shape, size, eps, weights)
    return weights
