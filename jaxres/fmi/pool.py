"""Runs an FMU in worker processes, so that a crash or a hang costs one case."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import Pipe
from queue import LifoQueue

import numpy as np

from jaxres.batching import cpu_count
from jaxres.errors import InputError
from jaxres.fmi.evaluator import Setup
from jaxres.fmi.worker import CAPACITY, Block, Outcome

_START_SECONDS = 60.0
_POLL_SECONDS = 0.1
_LONGEST_POLL = 1e6  # the system counts its milliseconds in 32 bits
_WORTH_SHARING_SECONDS = 1e-3

# Compiled code keeps its plants alive, so a session that opens many FMUs would gather processes.
_started: deque["weakref.ref[_Worker]"] = deque()
_MOST_WORKERS = 4 * cpu_count()


class _Worker:
    """One process, started when it is first needed and again after it is lost."""

    def __init__(self, setup: Setup, timeout: float, source: str) -> None:
        self._setup, self._timeout, self._source = setup, timeout, source
        self._process: subprocess.Popen | None = None
        self.lock = threading.Lock()

    def start(self) -> None:
        if self._process is not None and self._process.poll() is None:
            return
        self.stop()
        _retire_idle_workers()
        self._connection, far_end = Pipe()
        with far_end, tempfile.TemporaryFile() as memory:
            self._block = Block(memory.fileno(), self._setup)
            descriptors = (far_end.fileno(), memory.fileno())
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "jaxres.fmi.worker", *map(str, descriptors)],
                pass_fds=descriptors,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,  # what an FMU prints must not mix with results
                stderr=subprocess.DEVNULL,
                env=os.environ
                | {
                    "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
                    "OPENBLAS_NUM_THREADS": "1",
                },
                start_new_session=True,  # Ctrl-C is the parent's to handle
            )
        _started.append(weakref.ref(self))
        problem = "it did not answer in time"
        try:
            self._connection.send_bytes(json.dumps(dataclasses.asdict(self._setup)).encode())
            if self._connection.poll(min(max(_START_SECONDS, self._timeout), _LONGEST_POLL)):
                problem = self._connection.recv_bytes().decode()
        except (EOFError, OSError):
            problem = "it crashed"
        finally:
            if problem:
                self.stop()
        if problem:
            raise InputError(f"{self._source}: the FMU could not be started: {problem}")

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
            self._connection.close()

    def run(self, cases: np.ndarray, answers: np.ndarray, abandoned: threading.Event) -> None:
        """Fill in the answers of at most `CAPACITY` cases."""
        derivatives = cases.shape[1] > len(self._setup.inputs)
        while len(cases) and not abandoned.is_set():
            self.start()
            self._block.cases[: len(cases), : cases.shape[1]] = cases
            shared = self._block.answers[: len(cases)]
            shared[:, -1] = Outcome.PENDING
            ending = Outcome.CRASHED
            try:
                self._connection.send_bytes(json.dumps([len(cases), derivatives]).encode())
                ending = self._wait(shared[:, -1], abandoned)
            except (EOFError, OSError):
                pass
            finally:
                if ending != Outcome.OK:
                    self.stop()
            answers[:] = shared
            pending = np.flatnonzero(answers[:, -1] == Outcome.PENDING)
            if not len(pending):
                return
            answers[pending[0], -1] = ending
            cases, answers = cases[pending[0] + 1 :], answers[pending[0] + 1 :]

    def _wait(self, outcomes: np.ndarray, abandoned: threading.Event) -> Outcome:
        """Wait for the batch's end, for as long as each case comes within the timeout."""
        left, since = len(outcomes), time.monotonic()
        while not self._connection.poll(_POLL_SECONDS):
            if (pending := int(np.count_nonzero(outcomes == Outcome.PENDING))) < left:
                left, since = pending, time.monotonic()
            elif time.monotonic() - since > self._timeout or abandoned.is_set():
                return Outcome.TIMED_OUT
        self._connection.recv_bytes()
        return Outcome.OK


def _retire_idle_workers() -> None:
    with suppress(IndexError):  # another thread took the last one
        for _ in range(len(_started) - _MOST_WORKERS + 1):
            reference = _started.popleft()
            worker = reference()
            if worker is not None and worker.lock.acquire(blocking=False):
                worker.stop()
                worker.lock.release()


def _clear(workers: list[_Worker], folder: tempfile.TemporaryDirectory, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must not clear away its parent's
        for worker in workers:
            worker.stop()
        folder.cleanup()


class Pool:
    """A worker for each core, shared by all threads. It owns the FMU's unpacked `folder`."""

    def __init__(
        self, setup: Setup, folder: tempfile.TemporaryDirectory, timeout: float, source: str
    ) -> None:
        self.setup = setup
        self._workers = [_Worker(setup, timeout, source) for _ in range(cpu_count())]
        self._idle: LifoQueue[_Worker] = LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._seconds_per_case = 0.0
        weakref.finalize(self, _clear, self._workers, folder, os.getpid())
        with self._workers[-1].lock:
            self._workers[-1].start()  # an FMU that cannot start is refused at load

    def close(self) -> None:
        """End the processes. They start again if they are needed."""
        for worker in self._workers:
            with worker.lock:
                worker.stop()

    def values(self, inputs: np.ndarray) -> np.ndarray:
        """For each row its sensors, NaN if it failed, and in a last column its `Outcome`."""
        return self._answers(inputs)

    def derivatives(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """For each row, how its sensors change along its direction."""
        changes = np.zeros((len(inputs), len(self.setup.outputs)))
        moving = directions.any(axis=1)
        changes[moving] = self._answers(np.hstack([inputs[moving], directions[moving]]))[:, :-1]
        return changes

    def gradients(self, inputs: np.ndarray, weights: np.ndarray, free: np.ndarray) -> np.ndarray:
        """For each row, the gradient of its weighted sensors by the inputs listed in `free`."""
        gradients = np.zeros(inputs.shape)
        wanted = np.flatnonzero(weights.any(axis=1))
        axes = np.eye(inputs.shape[1])[free]
        distinct, places = _distinct(inputs[wanted])
        jacobians = np.empty((len(distinct), len(free), weights.shape[1]))
        for start in range(0, len(distinct), CAPACITY):
            part = distinct[start : start + CAPACITY]
            changes = self.derivatives(part.repeat(len(free), 0), np.tile(axes, (len(part), 1)))
            jacobians[start : start + CAPACITY] = changes.reshape(len(part), *jacobians.shape[1:])
        gradients[np.ix_(wanted, free)] = np.einsum(
            "rfs,rs->rf", jacobians[places], weights[wanted]
        )
        return gradients

    def _answers(self, cases: np.ndarray) -> np.ndarray:
        distinct, places = _distinct(cases)
        answers = np.full((len(distinct), len(self.setup.outputs) + 1), float(Outcome.BAD_INPUT))
        finite = np.isfinite(distinct).all(axis=1)
        answers[finite] = self._share_out(distinct[finite])
        answers[answers[:, -1] != Outcome.OK, :-1] = np.nan
        return answers[places]

    def _share_out(self, cases: np.ndarray) -> np.ndarray:
        answers = np.empty((len(cases), len(self.setup.outputs) + 1))
        abandoned = threading.Event()
        heavy = (
            len(cases) > CAPACITY or len(cases) * self._seconds_per_case > _WORTH_SHARING_SECONDS
        )
        hands = min(len(self._workers), len(cases)) if heavy else 1
        size = max(1, min(CAPACITY, -(-len(cases) // hands)))

        def run(start: int) -> None:
            part, worker = slice(start, start + size), self._idle.get()
            try:
                with worker.lock:
                    worker.start()
                    began = time.monotonic()
                    worker.run(cases[part], answers[part], abandoned)
                    self._seconds_per_case = (time.monotonic() - began) / len(cases[part])
            finally:
                self._idle.put(worker)

        starts = range(0, len(cases), size)
        if hands == 1:
            for start in starts:
                run(start)
            return answers
        with ThreadPoolExecutor(hands) as threads:
            try:
                list(threads.map(run, starts))
            finally:
                abandoned.set()  # after Ctrl-C, nothing waits for a slow FMU
        return answers


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows in the order of their first appearance, and each row's place in them."""
    if not rows.shape[1]:
        return rows[:1], np.zeros(len(rows), dtype=int)
    packed = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, first, inverse = np.unique(packed, return_index=True, return_inverse=True)
    order = np.argsort(first)  # neighbours in a batch are alike, which suits a warm start
    return rows[first[order]], np.argsort(order)[inverse]
