"""A pytest plugin that points the installed SciPy's own tests at our `RBFInterpolator`.

Errors and warnings must be of SciPy's types, but may have other words.
"""

import jax
import pytest
from scipy.interpolate.tests import test_rbfinterp

import rbfjax as rj

jax.config.update("jax_enable_x64", True)
test_rbfinterp.RBFInterpolator = rj.RBFInterpolator
_raises, _warns = pytest.raises, pytest.warns
pytest.raises = lambda kind, match=None: _raises(kind)
pytest.warns = lambda kind, match=None: _warns(kind)
