"""Compilation for plain calls, where compiling is most of the wait.

XLA's optimiser takes several times longer than the rest of a compilation and gains only
milliseconds on small arrays, so a plain call on a small problem does without it. Under the
user's own ``jit``, ``vmap`` or ``grad``, a stage is an ordinary jitted function.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax

from pbnf_jax.checks.status import is_concrete

P = ParamSpec("P")
T = TypeVar("T")


class Stage(Generic[P, T]):
    """A jitted function. An argument named ``order`` is static.

    Args:
        function: what to compile.
        heavy: from the same arguments to whether the run is long enough to be worth optimising.
    """

    def __init__(self, function: Callable[P, T], heavy: Callable[..., bool] | None = None) -> None:
        static = {"order"} & set(inspect.signature(function).parameters)
        self._heavy = heavy
        self._nested = jax.jit(function, static_argnames=static)
        self._plain = functools.cache(
            lambda optimise: jax.jit(
                function, static_argnames=static, compiler_options=compiler_options(optimise)
            )
        )

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        # Only an outermost jit may have options, and inside another every new array is traced.
        if not is_concrete(args, kwargs, jax.device_put(0.0)):
            return self._nested(*args, **kwargs)
        return self._plain(bool(self._heavy and self._heavy(*args, **kwargs)))(*args, **kwargs)


def stage_for(heavy: Callable[..., bool]) -> Callable[[Callable[P, T]], Stage[P, T]]:
    """A decorator for a `Stage` that is optimised on large problems."""
    return lambda function: Stage(function, heavy)


@functools.cache
def compiler_options(optimise: bool) -> dict[str, Any]:
    """Options for an outermost jit. They concern the CPU alone."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {} if optimise else {"xla_backend_optimization_level": 0}
    # Where XLA still has its older code generator, that one is twice as quick.
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: (), compiler_options=older).lower().compile()
    except jax.errors.JaxRuntimeError:
        return options
    return older
