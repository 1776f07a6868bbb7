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
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

import jax

from pbnf_jax.checks.status import is_concrete

P = ParamSpec("P")
T = TypeVar("T")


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
        self._pending: threading.Thread | None = None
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
            pending = threading.Thread(target=_compile, args=(lowered,))
            with contextlib.suppress(RuntimeError):  # The interpreter is shutting down.
                pending.start()
                self._pending = pending
            self._prepared[key] = lowered.out_info
        return self._prepared[key]

    def wait(self) -> None:
        """Let a background compilation end. If it failed, the call itself will say so."""
        if self._pending is not None:
            self._pending.join()


def stage_for(effort: Callable[..., int]) -> Callable[[Callable[P, T]], Stage[P, T]]:
    """A decorator for a `Stage` whose effort depends on its arguments."""
    return lambda function: Stage(function, effort)


def repeat(
    compute: Callable[[Any], T],
    first: Any,
    following: Callable[[T], Any],
    merge: Callable[[T, T], T],
    inputs: Any,
) -> T:
    """``compute(first)``, and then ``compute(following(result))`` while ``result.again``.

    Each later result is merged into the earlier. ``compute`` is compiled only once, and in a plain
    call, which ``inputs`` tell, the other two functions are compiled only if they are needed.
    """
    if is_plain(inputs):
        result: Any = compute(first)
        while result.again:
            result = merge(result, compute(following(result)))
        return result

    def advance(state: tuple[Any, T]) -> tuple[Any, T]:
        def choose(at_first: Any, later: Any) -> Any:
            return jax.tree.map(lambda a, b: jax.numpy.where(state[0], a, b), at_first, later)

        new = compute(choose(first, following(state[1])))
        return False, choose(new, merge(state[1], new))

    blank = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(compute, first))
    return jax.lax.while_loop(lambda state: state[0] | state[1].again, advance, (True, blank))[1]


def _compile(lowered: Any) -> None:
    with contextlib.suppress(Exception):
        lowered.compile()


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
