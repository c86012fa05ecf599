"""Computing chunks on this machine's cores and devices."""

import os
import queue
import sys
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from ._chunk import Chunk, Ensemble, Results, Task

_CHUNKS_A_WORKER = 8
_LARGEST_CPU_CHUNK = 4096
_GPU_CHUNK = 1 << 16


def allowed_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> list[Any]:
    """The device of each worker thread: one thread a GPU, or one a CPU core."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(allowed_cores(), len(devices)))]


def split(size: int, block: int = 32) -> Iterator[range]:
    """Chunks of whole blocks, small enough for all workers to finish together."""
    devices = workers()
    length = _GPU_CHUNK
    if devices[0].platform == "cpu":
        share = min(size // (_CHUNKS_A_WORKER * len(devices)), _LARGEST_CPU_CHUNK)
        length = block * max(1, share // block)
    return (range(start, min(start + length, size)) for start in range(0, size, length))


def compute(
    task: Task, ensemble: Ensemble, spans: Iterable[range]
) -> Iterator[tuple[range, Results]]:
    """The results of each span of members as it finishes, with a bounded number in flight."""
    devices, stop, pace = workers(), threading.Event(), {}  # type: ignore[var-annotated]
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def work(span: range) -> tuple[range, Results]:
        device = idle.get()
        try:
            with jax.enable_x64(True):
                index = np.arange(span.start, span.stop)
                return span, task(Chunk(ensemble, index, device, stop, pace))
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(devices), thread_name_prefix="jaxeco")
    waiting = iter(spans)
    running: set[Future[tuple[range, Results]]] = set()
    try:
        while True:
            room = 2 * len(devices) - len(running)
            running |= {pool.submit(work, span) for span in islice(waiting, room)}
            if not running:
                return
            # The timeout lets Ctrl-C through on Windows.
            finished, running = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            for future in finished:
                yield future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def progress_bar(total: int, progress: bool | None, done: int = 0) -> tqdm:
    """A bar over members. By default it shows in terminals and notebooks, after half a second."""
    shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if progress is None else progress
    return tqdm(
        total=total,
        initial=done,
        unit=" members",
        unit_scale=True,
        disable=not shown,
        delay=0 if progress else 0.5,
    )


def stream(
    task: Task, ensemble: Ensemble, *, block: int = 32, progress: bool | None = None
) -> Iterator[tuple[range, Results]]:
    """The results of all members, chunk by chunk in any order, in constant memory."""
    size = ensemble.design.size
    with progress_bar(size, progress) as bar:
        for span, results in compute(task, ensemble, split(size, block)):
            bar.update(len(span))
            yield span, results
