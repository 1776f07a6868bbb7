"""Run the benchmarks: python benchmarks/run.py [name ...].

With no name, all of them run. Each figure comes from a fresh process, whose cache is empty unless
the table says otherwise.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("PBNF_PEERS", HERE / ".venv-peers"))
FIRST_RELEASE = "ca49ef5"
TRIANGLE = [4.596194077712559, 4.596194077712559, 1.5707963267948966, 0, 0, 0, 9.91510899273487, 0]
Figures = dict[str, Any]


def _job(python: str | Path, script: str, name: str, *args: Any, **settings: str) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        fresh = dict.fromkeys(("NUMBA_CACHE_DIR", "PBNF_CACHE_DIR"), folder)
        variables = os.environ | fresh | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | settings
        command, start = [python, HERE / script, name, json.dumps(args)], time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{script} {name} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1]) | {"process": time.perf_counter() - start}


def ours(name: str, *args: Any, source: Path = HERE.parent, **settings: str) -> Figures:
    return _job(sys.executable, "ours.py", name, *args, PYTHONPATH=str(source), **settings)


def peer(name: str, *args: Any, **settings: str) -> Figures:
    return _job(ENVIRONMENT / "bin" / "python", "peers.py", name, *args, **settings)


def install(*packages: str) -> None:
    python = ENVIRONMENT / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)


def in_turns(*jobs: Callable[[], Figures], by: str = "process") -> list[Figures]:
    """Each job's middle run of three, by one of its times.

    They take turns, so that a change in the machine's speed reaches all of them.
    """
    rounds = [[job() for job in jobs] for _ in range(3)]
    return [sorted(runs, key=lambda each: each[by])[1] for runs in zip(*rounds, strict=True)]


def with_used_cache(name: str, *args: Any, filled_by: tuple[Any, ...] | None = None) -> Figures:
    """Our job, after the same one or one with other arguments has filled the cache."""
    with tempfile.TemporaryDirectory() as cache:
        ours(name, *(filled_by or args), PBNF_CACHE_DIR=cache)
        return ours(name, *args, PBNF_CACHE_DIR=cache)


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


def compare(work: str, name: str, theirs: float, mine: float, difference: float | str) -> None:
    row(work, name, theirs, mine, theirs / mine, difference)


def waits() -> None:
    """Whole processes beside the first release, which is taken from the git history."""
    header("Work", "Cache", "First release (s)", "Now (s)", "Ratio", "Memory (GB)", "Difference")
    with tempfile.TemporaryDirectory() as old:
        files = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", old], input=files, check=True)

        for source in (Path(old), HERE.parent):  # as pip does on installing
            compileall.compile_dir(source / "pbnf_jax", quiet=1)

        def beside(work: str, *job: Any, used: bool = False) -> None:
            jobs = [lambda: ours(*job, source=Path(old)), lambda: ours(*job)]
            jobs += [lambda: with_used_cache(*job, filled_by=(job[1], True))] * used
            before, *runs = in_turns(*jobs)
            for state, now in zip(("empty", "used"), runs, strict=False):
                times = before["process"], now["process"], before["process"] / now["process"]
                row(work, state, *times, now["gigabytes"], disagreement(now, before, 1e-6))

        beside("Triangle, order 4, from a guess", "everyday", "form", False, used=True)
        beside("A sweep of 200 of it", "everyday", "sweep", False, used=True)
        beside("Its continuation", "everyday", "continuation", False, used=True)
        beside("jit(grad) of one coefficient", "everyday", "gradient", False)
        beside("400 terms in Morse variables, typed out", "once", 6, 4)
        beside("The same from SymPy", "from_sympy")
        beside("A chain of 24 masses, order 4", "once", 24, 4)


def peers() -> None:
    install("madng-tpsa==0.3.4", "daceypy==1.4.0")
    header("Work", "Peer", "Peer (s)", "Ours (s)", "Ratio", "Difference")
    for order in (16, 10):
        jobs = partial(ours, "normal_form", 3, order), partial(peer, "gtpsa", order, True)
        a, b = in_turns(*jobs, by="later")
        work = f"L1, order {order}, later calls"
        compare(work, "GTPSA", b["later"], a["later"], disagreement(a, b, 1e-8))
    b, *runs = in_turns(
        lambda: peer("gtpsa", 10, False),
        lambda: ours("once", 3, 10),
        lambda: with_used_cache("once", 3, 10),
    )
    for state, a in zip(("empty", "used"), runs, strict=True):
        work = f"L1, order 10, whole process, {state} cache"
        compare(work, "GTPSA", b["process"], a["process"], disagreement(a, b, 1e-10))
    for order, count, work in ((4, 512, "per point of a batch"), (8, 1, "one point")):
        jobs = partial(ours, "taylor", order, count), partial(peer, "taylor", order)
        a, b = in_turns(*jobs, by="later")
        difference = disagreement(a, b, 1e-9)
        compare(f"Taylor, order {order}, {work}", "daceypy", b["later"], a["later"], difference)
    a, b = in_turns(lambda: ours("once", 4, 4), lambda: ours("nested_jacfwd", TRIANGLE))
    compare("Triangle, order 4, whole process", "nested jacfwd", b["process"], a["process"], "")


def hiten() -> None:
    """The peers written in Python, which take a quarter of an hour."""
    install("hiten==0.5.4", "celmech==1.5.8", "ipython")
    header("Work", "Peer", "Peer (s)", "Ours (s)", "Ratio", "Difference")
    a, b = ours("center_manifold", 16), peer("center_manifold", 16)
    difference = disagreement(a, ours("polynomial_form", b["powers"], b["values"], 8), 1e-10)
    compare("Centre manifold, order 16", "hiten", b["later"], a["later"], difference)
    a, b = ours("sweep", 2000), peer("quartic")
    difference = disagreement(ours("quartic"), b, 1e-11)
    compare("One member of a sweep of 2,000", "celmech", b["later"], a["later"] / 2000, difference)
    a, b = ours("maps", 10, 100_000), peer("maps", 10, 500)
    trips = f"round trips {b['error']:.0e}, {a['error']:.0e}"
    compare("Both maps at L1, order 10, per point", "hiten", b["later"], a["later"], trips)


def orders() -> None:
    header("Degrees of freedom", "Order", "First call (s)", "Later calls (s)", "Peak memory (GB)")
    sizes = {3: (4, 10, 16, 24), 4: (4, 8, 12), 7: (6,), 15: (4,), 34: (4,)}
    for freedom, chosen in sizes.items():
        for order in chosen:
            a = ours("normal_form", freedom, order)
            row(freedom, order, a["first"], a["later"], a["gigabytes"])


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


def quantum() -> None:
    titles = "Classical (s)", "Quantum (s)", "Ratio", "Peak memory of both (GB)"
    header("Degrees of freedom", "Order", *titles)
    for case in ((3, 10), (9, 6), (24, 4)):
        a = ours("quantum", *case)
        row(*case, a["classical"], a["quantum"], a["quantum"] / a["classical"], a["gigabytes"])


def molecules() -> None:
    install("mccoygroup-psience==1.6.0")
    header("Work", "Peer", "Peer (s)", "Ours (s)", "Ratio", "Difference")
    with tempfile.TemporaryDirectory() as folder:
        ours("write_formaldehyde", path := f"{folder}/formaldehyde.fchk")
        psience = partial(peer, "psience", path, NUMBA_CACHE_DIR=folder)
        for order in (4, 6):
            pair = a, b = ours("vibrations", path, order, True), psience(order, True)
            if order == 6:  # With its Coriolis and Watson terms, the peer's VPT4 is another series.
                pair = ours("without_rotation", path, 6), psience(6, False, False)
            difference = disagreement(*pair, 1e-5)
            compare(f"VPT{order - 2}, later calls", "Psience", b["later"], a["later"], difference)
            # The peer has filled its own cache by now, whereas ours is empty.
            a, b = ours("vibrations", path, order, False), psience(order, False)
            compare(f"VPT{order - 2}, whole process", "Psience", b["process"], a["process"], "")
    a = ours("twelve_atoms")
    print(f"\n12 atoms: {a['first']:.3g} s, {a['gigabytes']:.2g} GB, {a['resonances']} resonances")


def halos() -> None:
    install("hiten==0.5.4")
    header("Work", "Peer", "Peer (s)", "Ours (s)", "Ratio", "Difference")
    b = peer("halos", True)
    low, *inner, high = b["energies"]
    a = ours("halos", low, high, True, inner)
    worst = max(abs(x / y - 1) for x, y in zip(a["periods"], b["periods"][1:-1], strict=True))
    if not worst < 1e-7:
        sys.exit(f"The periods differ by {worst:.1e}.")
    work = f"{len(inner) + 2} halo orbits (ours: {a['count']}), later calls"
    compare(work, "hiten", b["later"], a["later"], worst)
    job = "halos", low, high, False, []
    b, *runs = in_turns(
        lambda: peer("halos", False), lambda: ours(*job), lambda: with_used_cache(*job)
    )
    for state, a in zip(("empty", "used"), runs, strict=True):
        compare(f"Whole process, {state} cache", "hiten", b["process"], a["process"], "")


if __name__ == "__main__":
    every = waits, peers, hiten, orders, sweep, gradient, quantum, molecules, halos
    suites = {suite.__name__: suite for suite in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(suites))
    names = parser.parse_args().names
    if unknown := set(names) - set(suites):
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    for name in names:
        suites[name]()
