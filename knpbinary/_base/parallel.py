"""Tasks on shared data through joblib, with results that do not depend on the worker count."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
# From this many rows on, numpy spends long enough outside the interpreter for threads to pay.
LARGE = 20_000
_LIMITING = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _blas_threads() -> list[int]:
    return [pool["num_threads"] for pool in _controller().select(user_api="blas").info()]


@contextmanager
def one_blas_thread(active: bool = True) -> Iterator[None]:
    """Limit BLAS to one thread, which is faster on small matrices and inside parallel tasks.

    The limit may hold for the whole process. So only a thread that lowers it puts it back: one
    that found it lowered by another would restore the other's limit for good.
    """
    with ExitStack() as stack:
        with _LIMITING:
            if active and max(_blas_threads(), default=1) > 1:
                stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


def over_chunks(function: Callable[[slice], Result], parts: list[slice]) -> list[Result]:
    """``function`` of each run of rows, in order.

    On many rows, the threads that BLAS may use each take whole runs instead. That also
    shares out the element-wise work, and the result does not depend on their number.
    """
    if parts[-1].stop < LARGE:
        return [function(rows) for rows in parts]
    threads = min(_blas_threads(), default=1)
    if threads == 1:
        return [function(rows) for rows in parts]
    with one_blas_thread(), ThreadPoolExecutor(min(threads, 8)) as executor:
        return list(executor.map(function, parts))


def _identity(value: Result) -> Result:
    return value


def _run(function: Callable[[Any, Any], Result], shared: Any, task: Any) -> Result:
    with one_blas_thread():
        return function(shared, task)


class Pool:
    """Runs ``function(shared, task)`` for many tasks on joblib's active backend.

    With ``n_jobs=None`` and no backend configured, a sample of many ``rows`` uses a thread
    per core and a small one runs serially.
    """

    def __init__(self, shared: Any, rows: int, n_jobs: int | None) -> None:
        backend, configured = joblib.parallel.get_active_backend()
        self.prefer = "threads" if rows >= LARGE else None
        client = getattr(backend, "client", None)
        # A preference for threads makes joblib forget the number that it was configured with.
        n_jobs = configured if n_jobs is None else n_jobs
        if n_jobs is None and (client is not None or rows >= LARGE):
            n_jobs = -1
        self.n_jobs = n_jobs
        if client is not None and joblib.effective_n_jobs(n_jobs) > 1:
            # Dask copies a task's result once to each worker, and can recompute it if one
            # dies. Scattered data would be lost with its worker.
            shared = client.submit(_identity, shared, pure=False)
        self.shared = shared

    def map(self, function: Callable[[Any, Any], Result], tasks: Iterable[Any]) -> Iterator[Result]:
        """The results in the order of the tasks, as they come."""
        calls = (joblib.delayed(_run)(function, self.shared, task) for task in tasks)
        streams = getattr(
            joblib.parallel.get_active_backend()[0], "supports_return_generator", False
        )
        mode = "generator" if streams else "list"
        with one_blas_thread():
            yield from joblib.Parallel(self.n_jobs, prefer=self.prefer, return_as=mode)(calls)
