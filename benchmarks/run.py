"""Run the benchmarks: python benchmarks/run.py [orders] [peers] [sweep] [gradient] [reach].

With no name, all of them run. Each figure comes from a fresh process with no compile cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("PBNF_PEERS", HERE / ".venv-peers"))
PEERS = "hiten==0.5.4", "celmech==1.5.8", "ipython", "daceypy==1.4.0"
TRIANGLE = [4.596194077712559, 4.596194077712559, 1.5707963267948966, 0, 0, 0, 9.91510899273487, 0]
Figures = dict[str, Any]


def _job(python: str | Path, script: str, name: str, *args: Any) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        fresh = {"NUMBA_CACHE_DIR": folder, "JAX_ENABLE_COMPILATION_CACHE": "false"}
        command, start = [python, HERE / script, name, json.dumps(args)], time.perf_counter()
        done = subprocess.run(
            command, cwd=folder, env=os.environ | fresh, capture_output=True, text=True
        )
    if done.returncode:
        sys.exit(f"{script} {name} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1]) | {"process": time.perf_counter() - start}


def ours(name: str, *args: Any) -> Figures:
    return _job(sys.executable, "ours.py", name, *args)


def peer(name: str, *args: Any) -> Figures:
    return _job(ENVIRONMENT / "bin" / "python", "peers.py", name, *args)


def typical(job: Callable[..., Figures], *args: Any) -> Figures:
    """The middle one of three runs, by the time of the whole process."""
    return sorted((job(*args) for _ in range(3)), key=lambda figures: figures["process"])[1]


def disagreement(first: Figures, second: Figures, tolerance: float) -> float:
    """The worst difference among the second's terms, relative to the largest of their degree."""
    known = dict(zip(map(tuple, first["powers"]), first["values"], strict=True))
    rows = defaultdict(list)
    for powers, value in zip(second["powers"], second["values"], strict=True):
        rows[sum(powers)].append((abs(known[tuple(powers)] - value), abs(value)))
    rows.pop(0, None)
    worst = max(max(d for d, _ in row) / max(size for _, size in row) for row in rows.values())
    if not worst < tolerance:
        sys.exit(f"The answers differ by {worst:.1e}.")
    return worst


def row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def _sizes(cases: list[tuple[int, int]]) -> None:
    header("Degrees of freedom", "Order", "First call (s)", "Later calls (s)", "Peak memory (GB)")
    for case in cases:
        figures = ours("normal_form", *case)
        row(*case, figures["first"], figures["later"], figures["gigabytes"])


def orders() -> None:
    _sizes([(3, order) for order in range(4, 17, 2)] + [(4, order) for order in range(4, 11, 2)])
    header("Triangle, order 4, whole process (s)", "jit of four nested jacfwd (s)", "Ratio")
    whole = typical(ours, "once", 4, 4)["process"]
    nested = typical(ours, "nested_jacfwd", TRIANGLE)["process"]
    row(whole, nested, nested / whole)


def reach() -> None:
    _sizes([(3, 24), (4, 12), (7, 6), (15, 4)])


def peers() -> None:
    python = ENVIRONMENT / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
    header("Work", "Peer", "Peer (s)", "Ours (s)", "Ratio", "Difference")

    def compare(work: str, name: str, theirs: float, mine: float, difference: float | str) -> None:
        row(work, name, theirs, mine, theirs / mine, difference)

    a, b = ours("normal_form", 3, 16), peer("normal_form", 16, True)
    compare("L1, order 16, later calls", "hiten", b["later"], a["later"], disagreement(a, b, 1e-8))
    a, b = typical(ours, "once", 3, 10), typical(peer, "normal_form", 10, False)
    difference = disagreement(a, b, 1e-10)
    compare("L1, order 10, whole process", "hiten", b["process"], a["process"], difference)
    a, b = ours("center_manifold", 16), peer("center_manifold", 16)
    difference = disagreement(a, ours("polynomial_form", b["powers"], b["values"], 8), 1e-10)
    compare("Centre manifold, order 16", "hiten", b["later"], a["later"], difference)
    a, b = ours("sweep", 2000), peer("quartic")
    difference = disagreement(ours("quartic"), b, 1e-11)
    compare("One member of a sweep of 2,000", "celmech", b["later"], a["later"] / 2000, difference)
    for order, count, work in ((4, 512, "per point of a batch"), (8, 1, "one point")):
        a, b = ours("taylor", order, count), peer("taylor", order)
        difference = disagreement(a, b, 1e-9)
        compare(f"Taylor, order {order}, {work}", "daceypy", b["later"], a["later"], difference)
    a, b = ours("maps", 10, 100_000), peer("maps", 10, 500)
    trips = f"round trips {b['error']:.0e}, {a['error']:.0e}"
    compare("Both maps at L1, order 10, per point", "hiten", b["later"], a["later"], trips)


def sweep() -> None:
    header("Members", "Solved", "Compilation (s)", "Sweep (s)", "Each (ms)", "Peak memory (GB)")
    for count in (1_000, 10_000, 100_000):
        a = ours("sweep", count)
        row(count, a["ok"], a["first"], a["later"], 1e3 * a["later"] / count, a["gigabytes"])


def gradient() -> None:
    titles = "Value (ms)", "Value and gradient (ms)", "Ratio", "Its compilation (s)"
    header("Degrees of freedom", "Order", *titles)
    for case in ((3, 6), (3, 10), (4, 4), (4, 6)):
        a = ours("gradient", *case)
        row(*case, 1e3 * a["value"], 1e3 * a["gradient"], a["gradient"] / a["value"], a["first"])


if __name__ == "__main__":
    suites = {suite.__name__: suite for suite in (orders, peers, sweep, gradient, reach)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(suites))
    names = parser.parse_args().names
    if unknown := set(names) - set(suites):
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    for name in names:
        suites[name]()
