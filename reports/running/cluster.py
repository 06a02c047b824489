"""The same executor on a Dask cluster."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

from verify.errors import InputError

CONNECT_SECONDS = 10


def _post(topic: str, message: Any) -> None:
    from distributed import get_worker

    get_worker().log_event(topic, message)


class ClusterWorkers(Executor):
    """The scheduler reruns a task whose worker dies, and gives up on one that keeps killing workers."""

    remote = True

    def __init__(self, address: str, width: int | None) -> None:
        if find_spec("distributed") is None:
            raise InputError("cluster", 'needs Dask: pip install "mpcverify[distributed]"')
        from distributed import Client

        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError("cluster", f"no Dask scheduler answers at {address} ({error})") from None
        try:
            self._client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            self._client.close()
            raise InputError("cluster", f"the scheduler at {address} has no worker") from None
        self.width = width or sum(self._client.nthreads().values())
        self.on_message: Callable[[Any], None] = lambda message: None
        topic = f"mpcverify-{uuid.uuid4().hex}"
        self._client.subscribe_topic(topic, lambda event: self.on_message(event[1]))
        self.post = partial(_post, topic)
        self._executor = self._client.get_executor(pure=False)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        # Wrapped, so that Dask does not search the study's lists for tasks.
        return self._executor.submit(_Call(partial(fn, *args, **kwargs)))  # type: ignore[no-any-return]

    def abort(self, future: Future[Any]) -> None:
        """A running task cannot be killed from here. It stops by itself at its time limit."""
        future.cancel()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._client.close(timeout=1)


class _Call:
    def __init__(self, function: Callable[[], Any]) -> None:
        self.function = function

    def __call__(self) -> Any:
        return self.function()


class _FromTask(Executor):
    """Submits from inside a task. The task gives up its own thread then, and not before."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._executor: Any = None

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self._executor is None:
            from distributed import worker_client

            self._executor = self._stack.enter_context(worker_client()).get_executor(pure=False)
        return self._executor.submit(_Call(partial(fn, *args, **kwargs)))  # type: ignore[no-any-return]


@contextmanager
def subproblem_executor() -> Iterator[Executor]:
    with ExitStack() as stack:
        yield _FromTask(stack)
