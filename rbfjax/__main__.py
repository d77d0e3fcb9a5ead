"""The command line: `python -m rbfjax demo [MESH]`."""

import argparse
import sys
from pathlib import Path

import jax

from . import demo


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m rbfjax")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "demo", help="solve a Poisson problem and optimise the shape parameter"
    )
    command.add_argument("mesh", nargs="?", help="a file that meshio reads (default: a starfish)")
    command.add_argument("--size", type=int, help="nodes per stencil (default: 32; 35 in 3-D)")
    command.add_argument("--output", type=Path, default=Path("rbfjax-demo.png"), help="the plot")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        demo.run(options.mesh, options.size, options.output)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
