"""How much more the planner may do: counted in solves, which is repeatable, and in seconds."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from jaxres.batching import Progress
from jaxres.planning.rules import Simulator


class Budget:
    """A clock that does not count compilation, beside the simulator's count of cases."""

    def __init__(self, simulator: Simulator, seconds: float, progress: Progress | None) -> None:
        self._simulator, self._seconds, self._progress = simulator, seconds, progress
        self._seconds_a_case = 0.0
        self.expected_cases = 1
        plant = simulator.plant
        case = plant.control_vector()[None], plant.fault_vector()[None]
        simulator.flows(*case)  # compiles
        if math.isfinite(seconds):
            began = time.perf_counter()
            simulator.flows(*case)
            self._seconds_a_case = (time.perf_counter() - began) / plant.batch_size
        self._began = time.perf_counter()

    @property
    def spent(self) -> float:
        return time.perf_counter() - self._began

    @property
    def seconds_left(self) -> float:
        return max(self._seconds - self.spent, 0.0)

    @property
    def cases(self) -> int:
        return self._simulator.cases

    def affords(self, cases: float) -> bool:
        """Whether there is time for a batch that cannot be cut short, and for what follows it."""
        return 2 * cases * self._seconds_a_case < self.seconds_left

    def charge(self, cases: int) -> None:
        """Count cases that were solved inside compiled code."""
        self._simulator.cases += cases
        if self._progress:
            done = max(self.cases / self.expected_cases, self.spent / max(self._seconds, 1e-9))
            self._progress(min(round(100 * done), 99), 100)

    def excuse(self, seconds: float) -> None:
        """Take time that went to compilation off the clock."""
        self._began += seconds

    @contextmanager
    def compiling(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.excuse(time.perf_counter() - began)
