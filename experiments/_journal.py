"""Results that are written as they come, so that a long run can be stopped and resumed."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jaxtt
import models


def fingerprint() -> str:
    """Of the library, the markets, the scripts and the packages that compute."""
    digest = hashlib.sha256(" ".join(map(version, ("jax", "jaxlib", "numpy", "scipy"))).encode())
    for folder in (Path(jaxtt.__file__).parent, Path(models.__file__).parent, Path(__file__).parent):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class Journal:
    """Results by the name of their task. Those that other `code` gave are dropped, so no table mixes two versions."""

    def __init__(self, path: Path, code: str) -> None:
        lines = path.read_text().splitlines(keepends=True) if path.exists() else []
        whole = [line for line in lines[1:] if line.endswith("\n")] if lines[:1] == [code + "\n"] else []
        path.write_text("".join([code + "\n", *whole]))
        self._path = path
        self.results: dict[str, Any] = dict(map(json.loads, whole))

    def add(self, name: str, result: Any) -> None:
        self.results[name] = result
        with self._path.open("a") as file:
            file.write(json.dumps([name, result]) + "\n")
