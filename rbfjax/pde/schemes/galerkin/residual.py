"""The residual of a weak form, and its Jacobian, for Newton's method and for time steps."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ....linalg.gmres import Vector
from ....runtime.arrays import AnyArray, Input, namespace, on_host, updated
from ....runtime.programs import program
from ....runtime.settings import in_float64
from ...solvers.discretised import SparseRows
from ...solvers.residual import Inputs, Residual
from ...terms.data import Datum, values_at
from ...terms.nonlinear import NonlinearTerm
from .boundary import Facets
from .fields import GalerkinFields, kind_of
from .form import Kind
from .nonlinear_form import NonlinearForm, Sampled
from .rule import cell_rule
from .tables import Tables, by_cell
from .weak_form import Coefficients


class SampledData(NamedTuple):
    """For each group of cells the linear terms, and f where it is a function. Where it is an array
    it is `nodal`, in the entries of z. `data` are those on the boundary's facets."""

    coefficients: list[Coefficients]
    f: list[AnyArray]
    nodal: Vector
    data: AnyArray


class Cells(eqx.Module):
    """All that the compiled programs need. Field c at site s is entry numbers[c, s] of z."""

    kind: Kind = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    tables: list[Tables]
    facets: Facets
    terms: list[NonlinearTerm]
    numbers: Int[AnyArray, "fields sites"]

    def forms(self, z: Vector, rate: Vector, inputs: Inputs) -> list[NonlinearForm]:
        sampled, rule = inputs.sampled, cell_rule(self.tables[0].x.shape[2], self.degree)
        by_site = z[self.numbers], (rate - sampled.nodal)[self.numbers[: self.kind.loaded]]
        u = jnp.pad(jnp.concatenate(by_site).T, ((0, 1), (0, 0)))
        return [
            NonlinearForm(
                self.kind,
                rule,
                self.facets,
                self.terms,
                tables,
                Sampled(
                    by_cell(coefficients), by_cell(f), sampled.data, inputs.time, inputs.inertia
                ),
                u,
            )
            for tables, coefficients, f in zip(
                self.tables, sampled.coefficients, sampled.f, strict=True
            )
        ]


@program
@in_float64
def _residuals(cells: Cells, z: Vector, rate: Vector, inputs: Inputs) -> tuple[Array, Array]:
    """R, and ∫ flux·n on each facet of the boundary."""
    (fields, sites), facets = cells.numbers.shape, len(cells.facets.natural)
    by_site, flux = jnp.zeros((sites + 1, fields), z.dtype), jnp.zeros(())
    for form in cells.forms(z, rate, inputs):
        residuals, flux = form.residuals()
        by_site = by_site.at[form.tables.columns].add(residuals.mT)
    outer: Any = cells.tables[-1].outer
    by_face = jnp.reshape(flux, (*outer.shape, -1, fields)).sum(axis=2)  # pyright: ignore
    fluxes = jnp.zeros((facets, fields), z.dtype).at[outer].add(by_face)[:-1]
    return jnp.zeros_like(z).at[cells.numbers].add(by_site[:-1].T), fluxes


@program
@in_float64
def _coefficients(cells: Cells, z: Vector, rate: Vector, inputs: Inputs) -> list[Coefficients]:
    return [form.coefficients() for form in cells.forms(z, rate, inputs)]


class GalerkinResidual(Residual[GalerkinFields]):
    """The matrices leave out how the stabilisation changes with the speed, which is as small as the
    rough parts that it multiplies."""

    cells: Cells

    def _nodal(self, source: Datum, field: int) -> AnyArray:
        fill = on_host(self.fields.fields[field].fill)
        own = source if kind_of(source) == "array" else 0.0
        return fill.filled(values_at("f", own, self.fields._positions, fill.read))

    def with_source(self, inputs: Inputs, f: Datum) -> Inputs:
        sources = self.fields._sources(f, self.cells.kind.loaded)
        at_points = self.fields._at_points([0.0 if kind_of(x) == "array" else x for x in sources])
        values = [*map(self._nodal, sources, range(len(sources)))]
        xp, places = namespace(at_points, values, inputs.sizes), self.fields.unknowns.at_nodes
        values = xp.stack(values)
        nodal = updated(np.zeros(len(inputs.known), values.dtype), places[: len(values)], values)
        largest = xp.stack([abs(x).max() for x in (*at_points, values)]).max()
        return inputs._replace(
            sizes=xp.stack([largest, inputs.sizes[1]]),
            sampled=inputs.sampled._replace(f=at_points, nodal=nodal),
        )

    def with_boundary(self, inputs: Inputs, g: Input) -> Inputs:
        data, given = self.fields._data(g)
        return inputs._replace(
            known=self.fields._known(given),
            sizes=namespace(data, inputs.sizes).stack([inputs.sizes[0], abs(data).max()]),
            given=given,
            sampled=inputs.sampled._replace(data=data),
        )

    def inputs(self, f: Datum, g: Input) -> Inputs:
        zeros = np.zeros(len(self.entries.known))
        blank = Inputs(
            zeros, zeros[:2], None, SampledData(self.fields.form.coefficients, [], zeros, zeros)
        )
        return self.with_source(self.with_boundary(blank, g), f)

    def __call__(self, z: Vector, rate: Vector, inputs: Inputs) -> Vector:
        return self.with_fluxes(z, rate, inputs)[0]

    @property
    def has_pressure(self) -> bool:
        return self.fields.form.has_pressure

    @property
    def is_linear(self) -> bool:
        return not self.cells.terms

    def with_fluxes(self, z: Vector, rate: Vector, inputs: Inputs) -> tuple[Vector, AnyArray]:
        return on_host(_residuals(self.cells, z, rate, inputs))

    def matrices(self, z: Vector, rate: Vector, inputs: Inputs) -> tuple[SparseRows, SparseRows]:
        """∂R/∂z and ∂R/∂rate."""
        form, found = self.fields.form, on_host(_coefficients(self.cells, z, rate, inputs))
        chunked = [
            jax.tree.map(lambda x, shape=group.cells.shape: x.reshape(shape + x.shape[1:]), own)
            for group, own in zip(form.space.layout.groups, found, strict=True)
        ]
        sums = dataclasses.replace(form, coefficients=chunked).matrices()
        (fields, sites), unknowns = self.cells.numbers.shape, self.fields.unknowns
        blocks = sums["matrix"].reshape(sites, fields, fields, -1)
        return unknowns.rows(blocks), unknowns.mass_rows(sums["mass"])

    def jacobian(self, z: Vector, rate: Vector, inputs: Inputs, shift: Any) -> SparseRows:
        stiffness, masses = self.matrices(z, rate, inputs)
        return stiffness._replace(weights=stiffness.weights + shift * masses.weights)
