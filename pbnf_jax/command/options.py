"""The ``pbnf`` command's arguments, and its exit codes."""

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from pbnf_jax.checks.status import PbnfError
from pbnf_jax.command.run import check, run

_EXAMPLES = """examples:
  pbnf three-body
  pbnf three-body --masses 1 2 1.5 --momentum 15 --order 6
  pbnf double-pendulum --sweep 0.5 2 100 --output pendulum.csv
  pbnf model.py:hamiltonian --guess 1 0 --args 0.3 --json
  pbnf molecule.fchk
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pbnf: error: {message} (see pbnf --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> NoReturn:
        from importlib.metadata import version

        print("pbnf", version("pbnf_jax"))
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pbnf",
        description="Print the Poincare-Birkhoff normal form at a (relative) equilibrium,\n"
        "or the vibrational spectrum of the molecule in a file of Gaussian's.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    numbers: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "X"}
    add = parser.add_argument
    add("system", help="three-body, double-pendulum, file.py:function for h(z, *args), or an .fchk")
    add("--order", type=int, help="degree in phase space (default: 4)")
    add("--guess", **numbers, help="the shape r1 r2 phi, or for a file z = q... p...")
    add("--resonance", type=int, nargs="+", action="append", metavar="M", help="one to keep")
    add("--no-resonances", action="store_const", const=True, help="for an .fchk: keep none")
    add("--version", action=_Version, nargs=0, help="print the version")

    add = parser.add_argument_group("parameters, by default the paper's").add_argument
    add("--momentum", type=float, help="angular momentum (19.830218, or 1 for the pendulum)")
    add("--masses", **numbers, help="one for each body (all 1)")
    add("--d0", type=float, help="three-body: the Morse potential's rest distance (6)")
    add("--lengths", **numbers, help="double-pendulum: the two lengths (1 1)")
    add("--gravity", type=float, help="double-pendulum: the acceleration (1)")
    add("--args", **numbers, help="file: further arguments of the function")

    add = parser.add_argument_group("sweeps and output").add_argument
    add(
        "--sweep",
        type=float,
        nargs=3,
        metavar=("START", "STOP", "COUNT"),
        help="sweep the momentum, or a function's argument before --args",
    )
    add("--folder", help="keep a sweep's chunks here, and resume from them")
    add("--output", metavar="FILE", help="also write a .npz, .csv, .json or .tex file")
    add("--json", action="store_true", help="print JSON, at full precision")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    # A leading space keeps argparse from taking -1e-3 for an option.
    parser = _parser()
    options = parser.parse_args([re.sub(r"^-(?=\.?\d)", " -", word) for word in words])
    try:
        try:
            check(options)
        except ValueError as error:
            parser.error(str(error))
        run(options)
    except BrokenPipeError:
        return 1
    except KeyboardInterrupt:
        print("pbnf: interrupted", file=sys.stderr)
        return 130
    except Exception as error:  # the user's own file can raise anything
        name = "" if isinstance(error, PbnfError) else f"{type(error).__name__}: "
        print(f"pbnf: error: {name}{' '.join(str(error).split())}", file=sys.stderr)
        return 1
    return 0
