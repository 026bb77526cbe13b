"""Spreads independent jobs over every device present."""

import contextlib
import os
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Job = TypeVar("Job")


def split_cpu_by_core() -> None:
    """Makes each core a device, since small steps gain nothing from sharing them.

    It does nothing once JAX has started, or if the user has chosen a number.
    """
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if chosen or "JAX_NUM_CPU_DEVICES" in os.environ:
        return
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(cores, 8))


def map_on_devices(
    function: Callable[[Job], Any], jobs: Iterable[Job]
) -> Iterator[tuple[Job, Any]]:
    """Runs one job at a time on each device, and yields jobs with their results."""
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in jax.local_devices():
        free.put(device)

    def run(job: Job) -> tuple[Job, Any]:
        device = free.get()
        try:
            with jax.default_device(device):
                return job, jax.device_get(function(job))
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(jax.local_device_count())
    try:
        yield from pool.map(run, jobs)
    finally:
        pool.shutdown(cancel_futures=True)
