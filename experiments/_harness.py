"""What the scripts share: flags, the device, timing, and CSV files that hold runs from several devices."""

import argparse
import csv
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

Item = TypeVar("Item")
Record = dict[str, Any]


def use_device(kind: str) -> Any:
    """Turns float64 on and makes the first device of this kind the default. There is no fallback."""
    jax.config.update("jax_enable_x64", True)
    try:
        device = jax.devices(kind)[0]
    except RuntimeError:
        raise SystemExit(
            f"--device {kind}: JAX finds no such device. For a GPU, install with: pip install '.[cuda13]'"
        ) from None
    jax.config.update("jax_default_device", device)
    return device


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores"


class Run:
    """One run of the script `name`."""

    def __init__(self, name: str, description: str | None, argv: list[str] | None, **flags: dict[str, Any]) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
        parser.add_argument("--quick", action="store_true", help="a small version, as the tests run it")
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument("--out", type=Path, help="folder for the CSV and the plot (results, or results/quick)")
        for flag, options in flags.items():
            parser.add_argument(f"--{flag}", **options)
        self.args = parser.parse_args(argv)
        self.name, self.quick, self.seed = name, self.args.quick, self.args.seed
        device = use_device(self.args.device)
        self.device = f"cpu ({_processor()})" if device.platform == "cpu" else f"gpu ({device.device_kind})"
        self.out = self.args.out or Path("results/quick" if self.quick else "results")
        self.out.mkdir(parents=True, exist_ok=True)

    def progress(self, items: Iterable[Item], total: int | None = None) -> Iterator[Item]:
        return iter(tqdm(items, desc=self.name, total=total, leave=False))

    def path(self, suffix: str) -> Path:
        """Of a file for this script and this device."""
        slug = re.sub(r"\W+", "-", self.device.lower()).strip("-")
        return self.out / f"{self.name}-{slug}{suffix}"

    def save(self, records: list[Record]) -> dict[str, list[Record]]:
        """Writes this run's CSV, and returns the records of every device that has one in the same folder."""
        stamp = {"device": self.device, "seed": self.seed, "python": platform.python_version()}
        stamp |= {package: version(package) for package in ("jaxtt", "jax", "jaxlib", "numpy")}
        with open(self.path(".csv"), "w", newline="") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in [*records, stamp] for key in row)))
            writer.writeheader()
            writer.writerows(stamp | record for record in records)
        runs: dict[str, list[Record]] = {}
        for path in sorted(self.out.glob(f"{self.name}-[cg]pu*.csv")):
            with open(path, newline="") as file:
                for row in csv.DictReader(file):
                    runs.setdefault(row["device"], []).append({key: _parse(text) for key, text in row.items()})
        return runs

    def figure(self, panels: int) -> tuple[Any, Any]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.2 * panels + 0.8, 4.4), layout="constrained")
        return figure, figure.subplots(1, panels, squeeze=False)[0]

    def show(self, figure: Any, legend: str = "best") -> None:
        for axes in figure.axes:
            axes.grid(alpha=0.25)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize=8, loc=legend)
        figure.savefig(self.out / f"{self.name}.png", dpi=100)
        print(f"Wrote {self.out / self.name}.png and its CSV.")

    def report(self, text: str) -> None:
        print(text)
        (self.out / f"{self.name}.md").write_text(text + "\n", encoding="utf-8")


def _parse(text: str) -> Any:
    try:
        return float(text or "nan")
    except ValueError:
        return {"True": True, "False": False}.get(text, text)


def series(runs: dict[str, list[Record]]) -> Iterator[tuple[str, str, list[Record]]]:
    """Each device's records, with a suffix for its labels and a line style that tell the devices apart."""
    for number, (device, records) in enumerate(runs.items()):
        yield f", {device}" if len(runs) > 1 else "", ("-", "--", "-.", ":")[number % 4], records


def column(records: list[Record], name: str, **where: Any) -> np.ndarray:
    return np.array([row[name] for row in records if all(row[key] == value for key, value in where.items())])


def timed(call: Callable[..., Item], *arguments: Any, **keywords: Any) -> tuple[Item, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call(*arguments, **keywords))
    return result, time.perf_counter() - start


def table(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if value is None or np.isnan(value):
        return "–"
    if value == int(value) or abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}" if abs(value) >= 0.01 else re.sub(r"e-0", "e-", f"{value:.1e}")
