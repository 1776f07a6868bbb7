"""Stages: the pieces of a computation that are compiled, each once for each size.

Under the user's own ``jit``, ``vmap`` or ``grad``, a stage is an ordinary jitted function. In a
plain call it is looked up in memory, then on disk, and compiled only if it is in neither. The
user's function is passed to it as data where it can be, so the same code serves every function.
"""

import collections
import concurrent.futures.thread  # noqa: F401  (for SciPy, which cannot once the main thread ends)
import contextlib
import contextvars
import enum
import functools
import gc
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from pbnf_jax.checks.status import is_concrete
from pbnf_jax.compilation import disk
from pbnf_jax.compilation.waiting import doing

P = ParamSpec("P")
T = TypeVar("T")

KEPT = 256  # compiled stages in memory
# For a class with static code, how to turn one into arrays alone where that can be done.
AS_DATA: dict[type, Callable[[Any], Any]] = {}

_COMPILING = "compiling, once for this size"
_builds: collections.OrderedDict[Hashable, "_Build"] = collections.OrderedDict()
_lock = threading.Lock()
_rehearsing = contextvars.ContextVar("rehearsing", default=False)
_pending = contextvars.ContextVar[list[Callable[[], Any]]]("rehearsal")


class Effort(enum.IntEnum):
    """How hard XLA works on a stage. A truth value picks one of the first two.

    Its optimiser takes several times longer than the rest of a compilation, and gains only
    microseconds on small arrays.
    """

    QUICK = 0
    OPTIMISED = 1
    BEST = 2


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Put off garbage collection, which takes a fifth of the time of tracing and frees little."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def is_plain(*trees: Any) -> bool:
    """Whether no value is traced and no jit is being traced, inside which new arrays would be."""
    outermost, probe = _outside_transforms()
    made = () if get_opaque_trace_state() == outermost else jax.device_put(probe)
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((trees, made)))


@functools.cache
def _outside_transforms() -> tuple[Any, Any]:
    with jax.core.eval_context():
        return get_opaque_trace_state(), jax.device_put(np.False_)


class Stage(Generic[P, T]):
    """A compiled function of positional arguments, of which one, ``order`` or ``at``, is static.

    Args:
        function: what to compile. Its module and name must tell it from every other stage.
        effort: an `Effort`, or a function from the same arguments to one.
    """

    def __init__(
        self, function: Callable[P, T], effort: int | Callable[..., int] = Effort.QUICK
    ) -> None:
        names = list(inspect.signature(function).parameters)
        static = {"order", "at"}.intersection(names)
        self._static = min(map(names.index, static), default=len(names))
        self._function: Callable[..., T] = function
        self._effort = effort
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._nested = jax.jit(function, static_argnames=static)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        if not is_plain(args) or _jit_is_off():
            return self._nested(*args)
        data = jax.tree.map(_as_data, args, is_leaf=lambda node: type(node) in AS_DATA)
        order = data[self._static : self._static + 1]
        leaves, tree = jax.tree.flatten(data[: self._static] + data[self._static + 1 :])
        effort = int(self._effort(*data) if callable(self._effort) else self._effort)
        signature = self._name, order, effort, tuple(map(_type_of, leaves))
        key = signature, tree, jax.default_device.value, jax.default_matmul_precision.value
        with _lock:
            build = _builds[key] = _builds.pop(key) if key in _builds else _Build()
            if len(_builds) > KEPT:
                _builds.popitem(last=False)
        if build.compiled is None:
            _rehearse()
            with doing(_COMPILING), uncollected():
                build.start(functools.partial(self._flat, tree, order), signature, tree)
                if _rehearsing.get():
                    return build.shapes
                build.finish()
        return build.shapes if _rehearsing.get() else build.compiled(*leaves)

    def _flat(self, tree: Any, order: tuple[int, ...], *leaves: Any) -> Any:
        args = tree.unflatten(leaves)
        return self._function(*args[: self._static], *order, *args[self._static :])


def stage_for(effort: int | Callable[..., int]) -> Callable[[Callable[P, T]], Stage[P, T]]:
    """A decorator for a `Stage` with this effort."""
    return lambda function: Stage(function, effort)


class _Build:
    """One stage at one size, on its way from the disk or through XLA."""

    def __init__(self) -> None:
        self.compiled: Any = None
        self.shapes: Any = None
        self._path: Any = None
        self._saved: disk.Saved | None = None
        self._lower: Any = None
        self._starting, self._finishing = threading.Lock(), threading.Lock()

    def start(self, function: Callable[..., Any], signature: tuple, tree: Any) -> None:
        """Find it on disk, or else trace it. In a rehearsal, XLA then works in the background."""
        with self._starting:
            if self.shapes is not None:
                return
            _, _, effort, types = signature
            abstract = [jax.ShapeDtypeStruct(*each[:2], weak_type=each[2]) for each in types]
            self._lower = functools.cache(
                lambda: jax.jit(function, compiler_options=_options(effort)).lower(*abstract)
            )
            if jax.default_device.value is None and jax.process_count() == 1:
                self._find(f"{signature}", _layout(tree))
            self.shapes = self._saved.shapes if self._saved else self._lower().out_info
        if _rehearsing.get():
            with contextlib.suppress(RuntimeError):  # The interpreter is shutting down.
                threading.Thread(target=contextvars.copy_context().run, args=[self._try]).start()

    def finish(self) -> None:
        """Load or compile it, or wait for the thread that does."""
        with self._finishing:
            if self.compiled is not None:
                return
            if (compiled := self._saved and self._saved.load()) is None:
                compiled = self._lower().compile()
                # Code cannot be saved once it has run, or if it has come out of JAX's own cache.
                if self._path is not None and not jax.config.values["jax_compilation_cache_dir"]:
                    disk.store(self._path, compiled)
            self.compiled, self._saved, self._lower = compiled, None, None

    def _try(self) -> None:
        with contextlib.suppress(Exception):  # The call itself will try again, and say why.
            self.finish()

    def _find(self, signature: str, layout: str | None) -> None:
        if layout is None:
            # A stage with the user's code in it is known by that code, unless it calls back.
            if "callback" in (text := self._lower().as_text()):
                return
            layout = f"{_layout(self._lower().out_tree)}{text}"
        self._path = disk.entry(signature + layout)
        self._saved = self._path and disk.read(self._path)


@contextlib.contextmanager
def rehearsal(function: Callable[..., Any], *args: Any) -> Iterator[None]:
    """If a stage in this block has to be built, build all those of a function side by side.

    The function is called with each stage giving only the shapes of its results. So it must do
    nothing with them but pass them on, or ask whether they are known.
    """
    token = _pending.set([functools.partial(function, *args)] if is_plain(args) else [])
    try:
        yield
    finally:
        _pending.reset(token)


class _RehearsalOver(Exception):
    pass


def end_rehearsal() -> None:
    """Skip the rest of any rehearsal, because what follows needs values."""
    if _rehearsing.get():
        raise _RehearsalOver


def _rehearse() -> None:
    if pending := _pending.get(None):
        token = _rehearsing.set(True)
        try:
            with contextlib.suppress(_RehearsalOver):
                pending.pop()()
        finally:
            _rehearsing.reset(token)


def under_transforms(wrap: Callable[[Any], Any]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator for a function of several stages. Under a transform, ``wrap`` of it is called."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        wrapped = wrap(function)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            return (function if is_plain(args) else wrapped)(*args, **kwargs)

        return call

    return decorate


def repeat(
    compute: Callable[[Any], T],
    first: Any,
    following: Callable[[T], Any],
    merge: Callable[[T, T], T],
    inputs: Any,
) -> T:
    """``compute(first)``, and then ``compute(following(result))`` while ``result.again``.

    Each later result is merged into the earlier. ``compute`` is compiled only once. In a plain
    call, which ``inputs`` tell, the other two functions are compiled only if they are needed.
    """
    if is_plain(inputs, first):
        result: Any = compute(first)
        while is_concrete(result.again) and result.again:
            result = merge(result, compute(following(result)))
        return result

    def advance(state: tuple[Any, T]) -> tuple[Any, T]:
        def choose(at_first: Any, later: Any) -> Any:
            return jax.tree.map(lambda a, b: jax.numpy.where(state[0], a, b), at_first, later)

        new = compute(choose(first, following(state[1])))
        return False, choose(new, merge(state[1], new))

    blank = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(compute, first))
    return jax.lax.while_loop(lambda state: state[0] | state[1].again, advance, (True, blank))[1]


def _jit_is_off() -> bool:
    return bool(getattr(jax.config, "jax_disable_jit", False))


def _as_data(node: Any) -> Any:
    return AS_DATA[type(node)](node) if type(node) in AS_DATA else node


def _type_of(leaf: Any) -> tuple[Any, ...]:
    leaf = leaf if hasattr(leaf, "dtype") else jax.typeof(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _layout(tree: Any) -> str | None:
    """The structure of arguments as text, or None if it holds more than numbers and names."""

    def is_simple(value: Any) -> bool:
        if isinstance(value, tuple | list):
            return all(map(is_simple, value))
        return value is None or isinstance(value, int | str | type)

    node, children = tree.node_data(), list(map(_layout, tree.children()))
    return f"{node}({','.join(map(str, children))})" if is_simple(node) and all(children) else None


@functools.cache
def _options(effort: int) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    # Splitting one small kernel between cores costs more than it saves. A sweep uses threads.
    options: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if effort == Effort.QUICK:
        options["xla_backend_optimization_level"] = 0
        options["xla_llvm_disable_expensive_passes"] = True
        options["xla_cpu_parallel_codegen_split_count"] = 1
    if effort == Effort.BEST:
        return options | {"xla_backend_optimization_level": 3}
    # Where XLA still has its older code generator, that one compiles up to twice as fast.
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: (), compiler_options=older).lower().compile()
    except jax.errors.JaxRuntimeError:
        return options
    return older
