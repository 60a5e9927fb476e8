"""Spreads calls over Ray's workers, each of which prepares for them once."""

import functools
import logging
import os
import re
import secrets
import signal
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar
from unittest import mock

from jaxres.errors import JaxresError, require

Key = TypeVar("Key")
Item = TypeVar("Item")
Result = TypeVar("Result")

_RETRIES = 2  # after a worker dies, which need not be its item's doing
_QUEUED_FOR_EACH_CORE = 4
_SECONDS_TO_CONNECT = 20
_QUIET = {"RAY_USAGE_STATS_ENABLED": "0"}
# Ray keeps to loopback when it is told that it cannot form a cluster.
_ALONE = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}

_prepared: dict[str, Callable[[Any], Any]] = {}


@contextmanager
def connected(address: str, *, most_workers: int) -> Iterator[ModuleType]:
    """Ray, joined to a cluster. "local" starts a private one, which ends with the block."""
    from jaxres.batching import cpu_count

    local = address == "local"
    with ExitStack() as cleanup:
        cleanup.enter_context(mock.patch.dict(os.environ, _QUIET | (_ALONE if local else {})))
        ray = require("ray", "ray")
        # Ray takes SIGTERM for itself, and would exit without unwinding.
        on_sigterm = signal.getsignal(signal.SIGTERM)
        cleanup.callback(ray.shutdown)
        start = functools.partial(
            ray.init, address, logging_level=logging.ERROR, log_to_driver=False
        )
        try:
            if local:
                # With the dashboard and usage reports off, Ray's API server has one job left: to
                # ask the clouds' metadata addresses where it is. No option turns that off.
                with mock.patch("ray._private.node.Node.start_api_server"):
                    start(num_cpus=min(cpu_count(), most_workers), include_dashboard=False)
            else:
                _knock(address)
                start()
        except (OSError, ValueError, OverflowError, RuntimeError) as error:
            raise JaxresError(f"--ray {address}: {_first_line(error)}") from None
        signal.signal(signal.SIGTERM, on_sigterm)
        yield ray


def _knock(address: str) -> None:
    """Fail at once if nothing listens there. Ray would go on trying for minutes."""
    if place := re.fullmatch(r"(?:ray://)?\[?([^/]+?)\]?:(\d+)", address):
        socket.create_connection((place[1], int(place[2])), _SECONDS_TO_CONNECT).close()


def spread(
    ray: ModuleType, prepare: Callable[[], Callable[[Item], Result]], items: Mapping[Key, Item]
) -> Iterator[tuple[Key, Result | JaxresError]]:
    """Each item's result as it comes, or the error if it failed or kept killing its worker.

    Each worker calls `prepare` once, in this working folder, and uses what it returns from then on.
    """
    task = ray.remote(num_cpus=1, max_retries=_RETRIES)(_work)
    job, recipe, folder = secrets.token_hex(8), ray.put(prepare), str(Path.cwd())
    waiting = iter(items.items())
    running: dict[object, Key] = {}
    while True:
        cores = max(int(ray.cluster_resources().get("CPU", 1)), 1)
        for key, item in islice(waiting, max(_QUEUED_FOR_EACH_CORE * cores - len(running), 0)):
            running[task.remote(job, recipe, folder, item)] = key
        if not running:
            return
        (finished,), _ = ray.wait(list(running))
        try:
            result = ray.get(finished)
        except ray.exceptions.RayTaskError as error:
            if isinstance(error.cause, Unprepared):
                raise error.cause from None
            result = JaxresError(f"{type(error.cause).__name__}: {_first_line(error.cause)}")
        except ray.exceptions.RayError as error:
            result = JaxresError(f"its worker was lost: {_first_line(error)}")
        yield running.pop(finished), result


class Unprepared(JaxresError):
    """A worker can do no item at all."""


def _work(job: str, prepare: Callable[[], Callable[[Any], Any]], folder: str, item: object) -> Any:
    if job not in _prepared:
        _prepared.clear()
        try:
            os.chdir(folder)
            _prepared[job] = prepare()
        except (OSError, JaxresError) as error:
            raise Unprepared(
                f"a Ray worker cannot start: {error}; "
                "every node needs the same files at the same paths"
            ) from None
    return _prepared[job](item)


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]
