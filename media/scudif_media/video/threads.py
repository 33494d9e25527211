"""The threads on which video's codecs run, so that a slow one delays no sound."""

import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Generic, Protocol, TypeVar

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Future(Protocol[T_co]):
    def done(self) -> bool: ...

    def result(self) -> T_co:
        """Once it is done. Raises what the work raised."""


class Executor(Protocol):
    """As much of the standard library's as video needs."""

    def submit(self, work: Callable[..., T], /, *args: Any) -> Future[T]: ...


class Job(Generic[T]):
    """A future that is looked at and never waited for, and so needs no lock."""

    __slots__ = ("_args", "_done", "_error", "_result", "_work")

    def __init__(self, work: Callable[..., T], *args: Any) -> None:
        self._work, self._args, self._done = work, args, False
        self._error: Exception | None = None

    def run(self) -> None:
        try:
            self._result = self._work(*self._args)
        except Exception as error:
            self._error = error
        self._done = True

    def done(self) -> bool:
        return self._done

    def result(self) -> T:
        if self._error:
            raise self._error
        return self._result


class VideoThreads:
    """Runs the jobs of a tick together, on one thread.

    To wake a thread for each job, and to pass it the interpreter's lock between our own system
    calls, would cost as much as a small picture's codecs. If that thread is still at work a tick
    later, another takes the jobs that are left. A stream has one job at a time, which bounds them.
    """

    def __init__(self, count: int) -> None:
        self._jobs: deque[Job[Any]] = deque()
        self._calls: SimpleQueue[bool] = SimpleQueue()
        """True wakes a thread, and False ends one."""
        self._count = count
        for number in range(count):
            threading.Thread(target=self._work, name=f"video_{number}", daemon=True).start()

    def submit(self, work: Callable[..., T], /, *args: Any) -> Job[T]:
        job = Job(work, *args)
        self._jobs.append(job)
        return job

    def start(self) -> None:
        """To be called after each tick, once its packets have been sent."""
        if self._jobs and self._calls.empty():
            self._calls.put(True)

    def stop(self) -> None:
        """Drops the jobs that have not begun."""
        self._jobs.clear()
        for _ in range(self._count):
            self._calls.put(False)

    def _work(self) -> None:
        while self._calls.get():
            while self._jobs:
                try:
                    self._jobs.popleft().run()
                except IndexError:  # another thread took the last
                    break
