"""Operators applied one after the other, with an interpolation in between."""

from .base import Derivative, Function, Operator, derivatives_in


class Composite(Derivative):
    """`outer` applied to the interpolant of `inner`'s values at the nodes.

    Its matrix is D_outer D_inner on one set of nodes: Larsson et al. (2013), (3.13).
    """

    outer: Operator
    inner: Operator

    def __check_init__(self) -> None:
        if not (isinstance(self.outer, Operator) and isinstance(self.inner, Operator)):
            raise TypeError("`outer` and `inner` must be operators, such as rj.Partial(1, 0).")

    @property
    def order(self) -> int:
        return sum(max(d.order for _, d in op.terms()) for op in (self.outer, self.inner))

    def parts(self) -> list[Derivative]:
        return derivatives_in((self.outer, self.inner))

    def __call__(self, f: Function) -> Function:
        return self.outer(self.inner(f))
