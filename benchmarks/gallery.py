"""The errors of published benchmarks, other problems, quadrature and surfaces on finer nodes.

    python gallery.py [linear] [steady] [street] [in_time] [gradients] [peer] [adaptive]

Without a name it runs all, which takes about an hour.
"""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import rbfjax as rj

jax.config.update("jax_enable_x64", True)
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))

import continua  # noqa: E402
import flows  # noqa: E402
import nonlinear  # noqa: E402
import published  # noqa: E402
import singular  # noqa: E402
import surfaces  # noqa: E402
from domains import nodes_in  # noqa: E402

FLAT = rj.Gaussian(0.0)


def short(error):
    return f"{abs(float(error)):.0e}".replace("e-0", "e-").replace("e+00", "")


def table(title, rows):
    print(f"| {title} | Nodes | Error |\n| --- | --- | --- |")
    for name, cases in rows.items():
        counts, errors = zip(*cases, strict=True)
        shown = ", ".join(map(short, errors))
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
    table("Benchmark", {name: map(*row) for name, row in rows.items()})


def linear():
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


def timed(function, *arguments):
    start, found = time.perf_counter(), function(*arguments)
    return found, time.perf_counter() - start


def rows(names, problem, spacings):
    """One for each of the problem's errors. Without a name for each, the worst."""
    results, seconds = zip(*(timed(problem, spacing) for spacing in spacings), strict=True)
    counts, errors = zip(*results, strict=True)
    errors = abs(np.reshape(errors, (len(counts), -1))).T
    shared = ", ".join(map(str, counts)), ", ".join(f"{s:.0f}" for s in seconds)
    for name, own in zip(names, errors if len(names) > 1 else [errors.max(axis=0)], strict=True):
        print(f"| {name} | {shared[0]} | {', '.join(map(short, own))} | {shared[1]} |", flush=True)
        shared = "", ""


def steady():
    names = "Cylinder 2D-1: the drag", "Its lift", "Its difference in pressure"
    rows(names, flows.steady_cylinder, (0.055, 0.045, 0.035))
    for reynolds in flows.CAVITY:
        problem = partial(flows.cavity, reynolds=reynolds)
        rows([f"Cavity at Re {reynolds}: the worst extremum"], problem, (0.02, 0.014, 0.01))
    for rayleigh in flows.NUSSELT:
        name = f"Convection at Ra 1e{np.log10(rayleigh):.0f}: Nusselt's number"
        rows([name], partial(flows.convection, rayleigh=rayleigh), (0.04, 0.028, 0.02))
    rows(["Scherk's minimal surface: rms"], nonlinear.minimal_surface, (0.05, 0.025, 0.0125))
    rows(["Neo-Hookean bar: rms"], nonlinear.hanging_bar, (0.2, 0.1, 0.05))


def in_time():
    rows(["Burgers' front: rms"], partial(nonlinear.burgers, tolerance=1e-8), (0.1, 0.05, 0.025))
    names = "A wave after 100 periods: its energy", "Its largest error"
    rows(names, partial(nonlinear.standing_wave, tolerance=1e-4), (0.14, 0.1, 0.07))


def street():
    names = "Cylinder 2D-2: the largest drag", "Its largest lift", "Its Strouhal number"
    rows(names, flows.vortex_street, (0.05, 0.042, 0.035))


def gradients():
    rows(["The drag's gradient in ν, ε and the shape"], flows.drag_gradient, (0.12, 0.1, 0.08))
    rows(["A gradient through `evolve`"], nonlinear.burgers_gradient, (0.15, 0.1, 0.07))


def adaptive():
    print("| Problem | Nodes | Error | Estimate | By area | Seconds | Even nodes | Their error |")
    for name, problem, tolerances in [
        ("The L-shape's r^(2/3)", singular.corner, (1e-3, 1e-4, 1e-5)),
        ("Mitchell's peak", singular.peak, (1e-4, 1e-5, 1e-6)),
        ("His front, of steepness 1000", singular.front, (3, 1, 0.2)),
    ]:
        for tolerance in tolerances:
            (count, error, estimate, by_area), seconds = timed(singular.adapted, problem, tolerance)
            even, other = singular.uniform(problem, 10 * count)
            cells = name, count, short(error), short(estimate), short(by_area), round(seconds), even
            print("|", " | ".join(map(str, (*cells, short(other)))), "|", flush=True)


def peer():
    """Each in a new process, with its imports and its nodes."""
    setup = f"import jax, sys; sys.path[:0] = {sys.path[:2]}; "
    setup += "jax.config.update('jax_enable_x64', True); import flows; "
    ours = "count, errors = flows.steady_cylinder({}); print(3 * count, errors[0])"
    theirs = "import taylor_hood; count, drag = taylor_hood.drag(flows.channel({}, 0.3, 20)[0]); "
    theirs += "print(count, drag / flows.STEADY[0] - 1)"
    print("| Library | Unknowns | Error of the drag | Seconds |")
    for name, program, spacings in [
        ("rbfjax", ours, (0.045, 0.035)),
        ("scikit-fem", theirs, (0.045, 0.035, 0.022, 0.016)),
    ]:
        for spacing in spacings:
            command = [sys.executable, "-c", setup + program.format(spacing)]
            output, seconds = timed(partial(subprocess.check_output, timeout=900), command)
            count, error = output.split()
            print(f"| {name} | {int(count)} | {short(float(error))} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    parts = linear, steady, street, in_time, gradients, peer, adaptive
    named = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or named:
        named[name]()
