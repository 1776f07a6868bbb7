"""Compilation for plain calls, where compiling is most of the wait.

XLA's optimiser takes several times longer than the rest of a compilation and gains only
milliseconds on small arrays, so a plain call spends effort in proportion to its size. Under the
user's own ``jit``, ``vmap`` or ``grad``, a stage is an ordinary jitted function.
"""

import contextlib
import enum
import functools
import gc
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, ParamSpec, TypeVar

import jax

from pbnf_jax.checks.status import is_concrete

P = ParamSpec("P")
T = TypeVar("T")

_compilers = ThreadPoolExecutor(2, "pbnf-compile")


class Effort(enum.IntEnum):
    """How hard XLA works on a stage. A truth value picks one of the first two."""

    QUICK = 0
    OPTIMISED = 1
    BEST = 2


def is_plain(*trees: Any) -> bool:
    """Whether values are known and no jit is being traced, inside which new arrays are traced."""
    return is_concrete(trees, jax.device_put(0.0))


class Stage(Generic[P, T]):
    """A jitted function. An argument named ``order`` is static.

    Args:
        function: what to compile.
        effort: from the same arguments to an `Effort`; by default the least.
    """

    def __init__(self, function: Callable[P, T], effort: Callable[..., int] | None = None) -> None:
        static = {"order"} & set(inspect.signature(function).parameters)
        self._effort = effort or (lambda *_, **__: Effort.QUICK)
        self._prepared: dict[Any, Any] = {}
        self._pending: Future[Any] | None = None
        self._nested = jax.jit(function, static_argnames=static)
        self._plain = functools.cache(
            lambda effort: jax.jit(
                function, static_argnames=static, compiler_options=_options(effort)
            )
        )

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        # Only an outermost jit may have options.
        if not is_plain(args, kwargs):
            return self._nested(*args, **kwargs)
        self.wait()
        return self._plain(int(self._effort(*args, **kwargs)))(*args, **kwargs)

    def prepare(self, *args: Any) -> T:
        """Compile in the background, while the caller traces the next stage.

        Arrays may be given by their shapes and types, and that is how the result comes back.
        """
        leaves, tree = jax.tree.flatten(args)
        key = tree, *((x.shape, x.dtype) if hasattr(x, "shape") else x for x in leaves)
        if key not in self._prepared:
            with _without_collection():
                lowered = self._plain(int(self._effort(*args))).lower(*args)
            self._pending = _compilers.submit(lowered.compile)
            self._prepared[key] = lowered.out_info
        return self._prepared[key]

    def wait(self) -> None:
        """Let a background compilation end. If it failed, the call itself will say so."""
        if self._pending is not None:
            self._pending.exception()


def stage_for(effort: Callable[..., int]) -> Callable[[Callable[P, T]], Stage[P, T]]:
    """A decorator for a `Stage` whose effort depends on its arguments."""
    return lambda function: Stage(function, effort)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so the collector only slows it down."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@functools.cache
def _options(effort: int) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    # Splitting one small kernel between cores costs more than it saves. They are kept busy by
    # whole loops that are independent of each other, and by the threads of a sweep.
    options: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if effort == Effort.QUICK:
        options["xla_backend_optimization_level"] = 0
        options["xla_llvm_disable_expensive_passes"] = True
        options["xla_cpu_parallel_codegen_split_count"] = 1
    if effort == Effort.BEST:
        return options
    # Where XLA still has its older code generator, that one compiles up to twice as fast.
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: (), compiler_options=older).lower().compile()
    except jax.errors.JaxRuntimeError:
        return options
    return older
