"""Markdown output shared by the benchmarks."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def hardware() -> str:
    """Describe the processor and the numerical libraries."""
    processor = platform.processor() or platform.machine()
    info = Path("/proc/cpuinfo")
    if info.exists() and (name := re.search(r"model name\s*: (.*)", info.read_text())):
        processor = name[1]
    return (
        f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"NumPy {version('numpy')}, SciPy {version('scipy')}"
    )


def publish(name: str, text: str, path: str | Path | None) -> None:
    """Print ``text``, and put it between the markers ``name`` of a document."""
    print(text, flush=True)
    if path is None:
        return
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, found, rest = Path(path).read_text().partition(start)
    if not found or end not in rest:
        raise ValueError(f"{path} lacks the markers {start} and {end}")
    after = rest.partition(end)[2]
    Path(path).write_text(f"{before}{start}\n{text.strip()}\n{end}{after}")
