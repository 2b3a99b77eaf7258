"""Running many independent jobs on all cores.

The workers are forked. So a script needs no `if __name__ == "__main__"`, and a job may use a class that was defined
in a notebook. Only results pass between processes, and they must be picklable.
"""

import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, Generic, TypeVar, cast

Job = TypeVar("Job")
Result = TypeVar("Result")


def cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(
    function: Callable[[Job], Result], jobs: Sequence[Job], workers: int | None = None
) -> Generator[tuple[int, Result | Exception]]:
    """Yield each job's index with its result, in the order in which they finish. One worker means this process.

    A job that raises gives a ValueError or a RuntimeError as its result, and one whose process dies gives a
    ChildProcessError. Closing the generator ends the workers.
    """
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be 1 or more, not {workers}")
    count = min(workers or cores(), len(jobs))
    if count <= 1 or multiprocessing.current_process().daemon:
        for index, job in enumerate(jobs):
            yield index, _outcome(function, job)
        return

    waiting = list(reversed(range(len(jobs))))
    team: list[_Worker[Job]] = []
    try:
        while waiting or team:
            while waiting and len(team) < count:
                team.append(_Worker(function, jobs, team))
                team[-1].give(waiting.pop())
            ready = wait([worker.pipe for worker in team])
            for worker in [worker for worker in team if worker.pipe in ready]:
                finished = worker.index, worker.take()
                if waiting and worker.is_alive:
                    worker.give(waiting.pop())
                else:
                    team.remove(worker)
                    worker.end()
                yield finished
    finally:
        for worker in team:
            worker.end()


def _outcome(function: Callable[[Job], Result], job: Job) -> Result | Exception:
    """An exception of any class may fail to unpickle, so only its words and whether it is bad input are kept."""
    try:
        return function(job)
    except ValueError as error:
        return ValueError(str(error))
    except (Exception, SystemExit) as error:
        return RuntimeError(f"{type(error).__name__}: {error}")


class _Worker(Generic[Job]):
    """A process that runs the job whose index it is sent, until its pipe closes."""

    def __init__(self, function: Callable[[Job], object], jobs: Sequence[Job], others: "list[_Worker[Job]]") -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        self.index = -1
        self.is_alive = True
        inherited = [self.pipe, *(other.pipe for other in others)]
        arguments = function, jobs, theirs, inherited
        self._process = multiprocessing.get_context("fork").Process(target=_serve, args=arguments, daemon=True)
        # Python warns of forking beside threads, which every notebook has. A worker uses none of them.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._process.start()
        theirs.close()

    def give(self, index: int) -> None:
        self.index = index
        self.pipe.send(index)

    def take(self) -> Any:
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self.is_alive = False
            self._process.join()
            return ChildProcessError(f"its process ended with code {self._process.exitcode}")

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _serve(
    function: Callable[[Job], object], jobs: Sequence[Job], pipe: Connection, inherited: list[Connection]
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to act on
    for other in inherited:  # or this copy would keep a pipe open after the parent has died
        other.close()
    try:
        while True:
            outcome = _outcome(function, jobs[cast(int, pipe.recv())])
            sys.stdout.flush()
            pipe.send(outcome)
    except (EOFError, ConnectionError):
        return
