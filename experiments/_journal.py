"""Results that are written as they come, so that a long run can be stopped and resumed."""

import ast
import hashlib
import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jaxtt
import models


def _code(path: Path) -> str:
    """Without its comments and docstrings, which change no result."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = ""
    return ast.dump(tree)


def fingerprint(scripts: Path) -> str:
    """Of the library, the markets, a folder of `scripts` and the packages that compute."""
    digest = hashlib.sha256(" ".join(map(version, ("jax", "jaxlib", "numpy", "scipy"))).encode())
    for folder in (Path(jaxtt.__file__).parent, Path(models.__file__).parent, scripts):
        for path in sorted(folder.rglob("*.py")):
            digest.update(_code(path).encode())
    return digest.hexdigest()


class Journal:
    """Results by the name of their task. Those that other `code` gave are dropped, so no table mixes two versions.

    With no `path` they are only kept in memory.
    """

    def __init__(self, path: Path | None, code: str) -> None:
        lines = path.read_text().splitlines(keepends=True) if path and path.exists() else []
        whole = [line for line in lines[1:] if line.endswith("\n")] if lines[:1] == [code + "\n"] else []
        self._path = path
        self.results: dict[str, Any] = dict(map(json.loads, whole))
        if path:
            path.write_text("".join([code + "\n", *whole]))
        if whole:
            print(f"Resuming after {len(whole):,} results. To start afresh, delete {path}.")

    def recall(self, name: str, work: Callable[[], Any]) -> Any:
        """A task's result, which the `work` gives unless it is known."""
        if name not in self.results:
            self.add(name, work())
        return self.results[name]

    def add(self, name: str, result: Any) -> None:
        self.results[name] = result
        if self._path:
            with self._path.open("a") as file:
                file.write(json.dumps([name, result]) + "\n")
