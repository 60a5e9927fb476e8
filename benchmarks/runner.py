"""Runs one benchmark and stores its result."""

import dataclasses
import json
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import ROOT, Options, Unavailable
from jaxres.files import write_text

RESULTS = ROOT / "benchmarks" / "results"


def _machine() -> str:
    from jaxres.batching import cpu_count

    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.machine()
    software = f"Python {platform.python_version()}, JAX {version('jax')}"
    return f"{cpu_count()} cores of {processor}, {software}"


def measure(name: str, options: Options) -> None:
    try:
        section = import_module(f"benchmarks.suite.{name}").run(options)
    except Unavailable as reason:
        print(f"{name}: not run: {reason}")
        return
    record = {"format": 1, "machine": _machine(), **dataclasses.asdict(section)}
    text = json.dumps(record, indent=1, allow_nan=False, default=lambda scalar: scalar.item())
    write_text(RESULTS / f"{name}.json", text + "\n")
    for target in section.targets:
        print(f"{name}: {target.what}: {target.value:.4g}{'' if target.met else '  MISSED'}")
