"""Renders the stored results as docs/figures.md, the one page of current figures."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT, Target
from jaxres.files import write_text

PAGE = ROOT / "docs" / "figures.md"
_OPENING = """# Current figures

`python -m benchmarks`, in a checkout with the `test` extra, measures everything here, stores it in
`benchmarks/results/` and writes this page; name benchmarks to run only those. Speeds are ratios to
a peer measured in the same run, with compile time stated apart. No GPU was used. Sensor logs are
simulated unless a section says otherwise. The paper publishes no model, so the fuel system is a
reconstruction, and figures set beside the paper's show a likeness only.
"""


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value).replace("|", "\\|")


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _target_row(target: Target) -> list[Any]:
    ends = [("≥", target.at_least), ("≤", target.at_most)]
    wanted = ", ".join(f"{sign} {_cell(end)}" for sign, end in ends if end is not None)
    return [target.what, target.value, wanted, "met" if target.met else "**missed**"]


def _section(name: str, result: dict[str, Any]) -> str:
    parts = [f"## {result['title']}", result["method"]]
    if result["targets"]:
        rows = [_target_row(Target(**target)) for target in result["targets"]]
        parts.append(_table(["figure", "measured", "target", ""], rows))
    for table in result["tables"]:
        parts += [table["caption"], _table(table["header"], table["rows"])]
    parts += [f"![{result['title']}](images/{image})" for image in result["images"]]
    parts.append(f"`python -m benchmarks {name}` on {result['machine']}.")
    return "\n\n".join(part for part in parts if part) + "\n"


def render(results: Iterable[Path]) -> None:
    """Write the page from result files, in their order."""
    sections = [_section(path.stem, json.loads(path.read_text("utf-8"))) for path in results]
    write_text(PAGE, "\n".join([_OPENING, *sections]))
