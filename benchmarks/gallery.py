"""The errors of published benchmarks, other problems, quadrature and surfaces on finer nodes."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import rbfjax as rj

jax.config.update("jax_enable_x64", True)
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))

import continua  # noqa: E402
import published  # noqa: E402
import surfaces  # noqa: E402
from domains import nodes_in  # noqa: E402

FLAT = rj.Gaussian(0.0)


def table(title, rows):
    print(f"| {title} | Nodes | Error |\n| --- | --- | --- |")
    for name, cases in rows.items():
        counts, errors = zip(*cases, strict=True)
        shown = ", ".join(f"{abs(float(e)):.0e}".replace("e-0", "e-") for e in errors)
        print(f"| {name} | {', '.join(map(str, counts))} | {shown} |", flush=True)
    print()


def integral(name, spacings, exact, part=None):
    for found in (nodes_in(name, spacing) for spacing in spacings):
        squares = (found.nodes**2).sum(axis=1)
        yield len(squares), rj.quadrature(found, part) @ squares / exact - 1


def hole(count):
    plate, u = continua.plate_with_a_hole(count)
    return len(u), continua.STEEL.stress(plate, u, FLAT)[:, 0, 0].max() - 3


def couette(spacing):
    arguments, exact = continua.couette_flow(spacing)
    return len(exact), abs(rj.solve_bvp(*arguments, FLAT)[:, :2] - exact).max()


def bratu(spacing):
    """For λ = 1.5 on the unit disc, u = 2 log(4 / (3 + r²))."""
    disc = nodes_in("disc", spacing)
    system = rj.assemble(disc, -rj.Laplacian(), rj.Dirichlet(0), FLAT)
    u = system.solve_nonlinear(lambda u: 1.5 * jnp.exp(u))
    return len(u), abs(u - 2 * np.log(4 / (3 + (disc.nodes**2).sum(axis=1)))).max()


def torus(count):
    found = surfaces.surface(count, 5 * count // 2)
    (u, exact), errors = surfaces.wave(found.nodes), surfaces.errors(found)
    solved = rj.solve_bvp(found, rj.Identity() - rj.LaplaceBeltrami(), u - exact[:, 0], {}, FLAT)
    return [(len(u), error) for error in (errors[1:].max(), errors[0], abs(solved - u).max())]


def benchmarks():
    rows = {
        "NAFEMS T4: T(0.6, 0.2) = 18.25376": (published.nafems_t4, (0.08, 0.04, 0.02)),
        "NAFEMS LE1 on a mesh: σ_yy(2, 0) = 92.66 MPa": (published.nafems_le1, (13, 19, 27)),
        "Cook's membrane in plane stress: 23.9677": (published.cook_in_plane_stress, (4, 2.8, 2)),
        "The same at ν = 0.4999: 7.7713": (published.cook_nearly_incompressible, (2.8, 2, 1.4)),
        "The L-shape's first four eigenvalues": (published.l_shape, (0.14, 0.1, 0.07)),
        "Conductivities 1 and 100 in a cube: u": (published.two_materials, (7, 9, 13)),
    }
    found = {name: map(*row) for name, row in rows.items()}
    counts, forces = zip(*map(published.cylinder, (0.035, 0.028, 0.022)), strict=True)
    names = "Cylinder at Re 20: the drag, 5.579535", "Its lift, 0.010619"
    for name, errors in zip(names, np.transpose(forces), strict=True):
        found[name] = zip(counts, errors, strict=True)
    table("Benchmark", found)


def main():
    benchmarks()
    fine, plate = (0.1, 0.05, 0.025), 8 / 3 - np.pi * 0.4**4 / 2
    integrals = {
        "Square less a disc, spacings 0.1, 0.05, 0.025": integral("plate", fine, plate),
        "The rim of that disc": integral("plate", fine, 2 * np.pi * 0.4**3, "hole0"),
        "Ball, spacings 0.2, 0.1": integral("ball", (0.2, 0.1), 4 * np.pi / 5),
    }
    table("Domain", integrals)
    problems = {
        "Plate with a hole: the stress concentration, 3": map(hole, (21, 41, 81)),
        "Couette flow between cylinders: the velocity, up to 0.5": map(couette, (0.08, 0.04, 0.02)),
        "Bratu's problem on a disc: u, up to 0.58": map(bratu, fine),
    }
    table("Problem", problems)
    names = "Gradient", "Laplace–Beltrami", "Solution of u − Δu = f"
    table("Quantity", dict(zip(names, zip(*map(torus, (16, 32, 64)), strict=True), strict=True)))


if __name__ == "__main__":
    main()
