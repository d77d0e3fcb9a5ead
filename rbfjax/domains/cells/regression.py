"""Weighted least squares by polynomials on many small sets of points, on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...expansions.monomials import taylor_exponents
from ...geometry.unisolvence import Offsets, vandermonde

# A polynomial that is this small on the points, next to the monomials of its degree, is left out.
_UNRESOLVED = 1e-3


class Regression(NamedTuple):
    """For each set, the polynomials p_j up to `degree` that are orthonormal on its points.

    They are the monomials of (x − center) @ `frame` times `transform`, and 0 where the points
    cannot tell them from lower ones. The fit to values u is Σ_j p_j (`projector` @ u)_j.
    """

    center: Float[np.ndarray, "m 1 dim"]
    frame: Float[np.ndarray, "m dim dim"]
    degree: int
    transform: Float[np.ndarray, "m terms terms"]
    projector: Float[np.ndarray, "m terms k"]

    @staticmethod
    def of(
        x: Offsets, weights: Float[np.ndarray, "m k"], degree: int, surplus: float = 1.0
    ) -> "Regression":
        """Points of weight 0 are not used. A degree needs `surplus` points for each polynomial."""
        shares = (weights > 0)[..., None] / (weights > 0).sum(axis=1)[:, None, None]
        center = (shares * x).sum(axis=1, keepdims=True)
        squares, axes = np.linalg.eigh((shares * (x - center)).mT @ (x - center))
        widths = np.sqrt(np.maximum(squares, 1e-14 * squares[:, -1:]))[:, None]
        frame = np.divide(axes, 2 * widths, out=0 * axes, where=widths > 1e-6 * widths[..., -1:])
        root = np.sqrt(weights / weights.sum(axis=1, keepdims=True))[..., None]
        basis = root * vandermonde((x - center) @ frame * (shares > 0), degree)
        degrees = taylor_exponents(x.shape[2], degree).sum(axis=1)
        transform = np.tile(np.eye(len(degrees)), (len(x), 1, 1))
        for k in range(degree + 1):  # Gram–Schmidt, a degree at a time
            old, new = slice((degrees < k).sum()), slice((degrees < k).sum(), (degrees <= k).sum())
            size = (basis[..., new] ** 2).sum(axis=1).max(axis=1, keepdims=True)
            for _ in range(2):
                overlap = basis[..., old].mT @ basis[..., new]
                basis[..., new] -= basis[..., old] @ overlap
                transform[..., new] -= transform[..., old] @ overlap
            squares, axes = np.linalg.eigh(basis[..., new].mT @ basis[..., new])
            enough = (weights > 0).sum(axis=1, keepdims=True) >= surplus * new.stop * (k > 1)
            resolved = enough & (squares > _UNRESOLVED**2 * size)
            axes *= (resolved / np.sqrt(np.where(resolved, squares, 1)))[:, None]
            basis[..., new] = basis[..., new] @ axes
            transform[..., new] = transform[..., new] @ axes
        return Regression(center, frame, degree, transform, (root * basis).mT)

    def take(self, rows: np.ndarray) -> "Regression":
        center, frame, degree, transform, projector = self
        return Regression(center[rows], frame[rows], degree, transform[rows], projector[rows])

    def polynomials(self, points: Offsets) -> Float[np.ndarray, "m points terms"]:
        return vandermonde((points - self.center) @ self.frame, self.degree) @ self.transform

    def values(self, points: Offsets) -> Float[np.ndarray, "m points k"]:
        """The weights that give the fit's values at the points."""
        return self.polynomials(points) @ self.projector

    def slopes(self, points: Offsets) -> Float[np.ndarray, "m dim points k"]:
        """The weights of the fit's gradient, by a complex step."""
        steps = 1e-100j * np.eye(points.shape[2])
        tilted = [np.imag(self.polynomials(points + step)) * 1e100 for step in steps]
        return np.stack(tilted, axis=1) @ self.projector[:, None]
