"""A process that runs one FMU for a pool. Cases and answers pass through shared memory.

Each answer is in place as soon as it is known, so the pool can tell which case crashed or hung.
"""

import enum
import json
import mmap
import os
import sys
import threading
from multiprocessing.connection import Connection

import numpy as np

from jaxres.fmi.evaluator import CaseFailed, Evaluator, NoSolution, Setup

CAPACITY = 256


class Outcome(enum.IntEnum):
    """How a case ended. The names and values are `Status`'s, whose module imports JAX."""

    PENDING = -1
    OK = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2
    CRASHED = 3
    TIMED_OUT = 4


class Block:
    """The shared memory: rows of inputs then a direction, and rows of sensors then an outcome."""

    def __init__(self, descriptor: int, setup: Setup) -> None:
        split = 2 * len(setup.inputs)
        size = CAPACITY * (split + len(setup.outputs) + 1) * 8
        os.ftruncate(descriptor, size)
        rows = np.frombuffer(mmap.mmap(descriptor, size)).reshape(CAPACITY, -1)
        self.cases, self.answers = rows[:, :split], rows[:, split:]


def _answer(evaluator: Evaluator, block: Block, count: int, derivatives: bool) -> None:
    inputs, directions = np.hsplit(block.cases, 2)
    for row, answer in enumerate(block.answers[:count]):
        try:
            if derivatives:
                answer[:-1] = evaluator.derivative(inputs[row], directions[row])
            else:
                answer[:-1] = evaluator(inputs[row])
            answer[-1] = Outcome.OK.value
        except CaseFailed as failure:
            answer[-1] = (
                Outcome.NOT_CONVERGED if isinstance(failure, NoSolution) else Outcome.CRASHED
            )


def _exit_with_parent(lifeline: int) -> None:
    """The pipe ends with the parent, however that dies and wherever the FMU is stuck."""
    os.read(lifeline, 1)
    os._exit(0)


def main() -> None:
    channel, memory = map(int, sys.argv[1:])
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_exit_with_parent, args=(lifeline,), daemon=True).start()
    connection = Connection(channel)
    setup = Setup(**json.loads(connection.recv_bytes()))
    try:
        evaluator = Evaluator(setup)
    except Exception as error:  # FMPy raises plain exceptions
        connection.send_bytes(repr(error).encode())
        return
    block = Block(memory, setup)
    while True:
        connection.send_bytes(b"")
        _answer(evaluator, block, *json.loads(connection.recv_bytes()))


if __name__ == "__main__":
    main()
