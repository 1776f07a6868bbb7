"""Threads that work as their caller would, on all cores and devices."""

import contextlib
import itertools
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def share_out(task: Callable[[T], None], items: Sequence[T], spread: bool = True) -> None:
    """Call ``task`` on each item. The first error stops the rest, and is raised here.

    The caller is one of the workers, so the work is done even where no thread may start.
    (``concurrent.futures`` takes none once the main thread has ended.) Unless they ``spread``,
    all workers use the caller's device.
    """
    waiting, errors = queue.SimpleQueue[T](), list[BaseException]()
    for item in items:
        waiting.put(item)
    settings = _settings()

    def work(device: Any) -> None:
        try:
            with contextlib.ExitStack() as stack:
                for setting, value in (settings | {jax.default_device: device}).items():
                    stack.enter_context(setting(value))
                while not errors:
                    task(waiting.get_nowait())
        except queue.Empty:
            pass
        except BaseException as error:
            errors.append(error)

    own, *others = _devices(spread)[: max(len(items), 1)]
    threads = []
    with contextlib.suppress(RuntimeError):
        for device in others:
            thread = threading.Thread(target=work, args=(device,), name="pbnf-worker")
            thread.start()
            threads.append(thread)
    work(own)
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]


def _settings() -> dict[Any, Any]:
    """This thread's value of each setting that ``with jax.<setting>(value)`` can change."""
    kind = type(jax.enable_x64)
    settings = {item: item.value for item in vars(jax).values() if isinstance(item, kind)}
    return settings | {jax.disable_jit: jax.config.values["jax_disable_jit"]}


def cores() -> int:
    """How many workers can share the default device."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _devices(spread: bool) -> list[Any]:
    """The device of each worker. Small kernels use one core, so CPU workers share a device."""
    chosen, local = jax.default_device.value, jax.local_devices()
    # None stands for the default device: naming it would compile for it a second time.
    devices = [None, *local[1:]] if spread and chosen is None else [chosen]
    return list(itertools.islice(itertools.cycle(devices), max(len(devices), cores())))
