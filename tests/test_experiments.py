"""Each script's quick form, with its numbers, and the examples in the documents."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments import reliability
from experiments._harness import column
from experiments._journal import Journal
from experiments.benchmarks import benchmark, devices
from experiments.examples import book, chain, demo, dynamics, exercise, note_risk, risk, smiles, stochastic
from experiments.paper import figure1, figure2, many_assets, table1

ROOT = Path(__file__).parent.parent


@pytest.fixture
def quick(tmp_path):
    before = jax.config.jax_default_device

    def run(script):
        records = script.main(["--quick", "--out", str(tmp_path), "--device", jax.default_backend()])
        header = next(tmp_path.glob("*.csv")).read_text().splitlines()[0]
        assert "device" in header and "jaxlib" in header
        assert script in (benchmark, devices) or next(tmp_path.glob("*.png")).stat().st_size > 10_000
        return records

    yield run
    jax.config.update("jax_default_device", before)


def test_figure1(quick):
    records = quick(figure1)
    assert (
        column(records, "error", method="Fourier")[-1]
        < 1e-9
        < 1e-5
        < column(records, "error", method="direct")[-1]
        < 1e-2
    )
    errors = column(records, "standard_error", method="Monte Carlo")
    assert np.polyfit(np.log([1e3, 1e4, 1e5]), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)


def test_table1_sets_devices_side_by_side(quick, tmp_path):
    (row,) = quick(table1)
    assert row["truncation_error"] < 4.1e-6 and row["true_error"] < 1e-6 and row["default_error"] < 1e-6
    own = next(tmp_path.glob("*.csv"))
    (tmp_path / "table1-gpu-other.csv").write_text(re.sub(r"[cg]pu \(", "other (", own.read_text()))
    quick(table1)
    assert (tmp_path / "table1.md").read_text().count("\n| 3 |") == 2


def test_figure2(quick):
    records = quick(figure2)
    low, high = (column(records, "mean", rank=rank) for rank in (4, 10))
    assert np.all(high < low / 100) and high[0] < high[2] < 1e-4


def test_many_assets(quick):
    assert all(row["converged"] and row["error"] <= row["estimate"] <= 1e-6 for row in quick(many_assets))


@pytest.mark.long
def test_risk(quick):
    records = quick(risk)
    exact, bumped = (column(records, name, kind="gamma") for name in ("exact", "bumped"))
    assert exact.min() > 0 and abs(exact - bumped).max() < 0.2 * exact.max()
    assert column(records, "count", kind="profit").sum() == 200


@pytest.mark.long
def test_note_risk(quick):
    records = quick(note_risk)
    assert column(records, "gamma")[0] > 0 > column(records, "gamma")[1]  # A coupon's jump lies between the two spots.
    assert column(records, "bumped_delta") == pytest.approx(column(records, "delta"), rel=0.05)


@pytest.mark.long
def test_dynamics(quick):
    records = quick(dynamics)
    assert column(records, "value", kind="implied") == pytest.approx([0.4771], abs=1e-4)
    assert column(records, "value", model="Merton")[0] > column(records, "value", model="Black–Scholes")[0]


@pytest.mark.long
def test_smiles(quick):
    records = quick(smiles)
    assert column(records, "value", kind="skew") < column(records, "value", kind="flat")
    assert abs(column(records, "value", kind="Hagan")).max() < 0.005


@pytest.mark.long
def test_stochastic(quick):
    records = quick(stochastic)
    local, mixed, heston = (column(records, "value", model=name, kind="note") for name in stochastic.NAMES)
    assert 1e-4 < abs(mixed - local) < 0.02 and abs(heston - mixed) < 0.02


@pytest.mark.long
def test_book(quick):
    records = quick(book)
    today, ladder = column(records, "value", kind="mean", x=0)[0], column(records, "value", kind="ladder")
    assert today == pytest.approx(ladder[5], rel=3e-3) and column(records, "value", kind="95%")[-1] == 0


def test_chain(quick):
    records = quick(chain)
    assert np.mean(abs(column(records, "miss", kind="quote")) <= column(records, "spread", kind="quote") / 2) > 0.95
    assert 0 < column(records, "value", kind="American", days=730, x=100)[0] < 0.011


def test_exercise(quick):
    """The holder waits while two assets are level, and exercises when one is far ahead."""
    records = quick(exercise)
    assert np.all(column(records, "advantage", first=200, second=200) < 0)
    assert np.all(column(records, "advantage", first=200, second=60) > 0)


@pytest.mark.long
def test_reliability(quick):
    assert all(row["converged"] and row["judged"] and not row["wrong"] for row in quick(reliability))


def test_a_journal_keeps_the_whole_results_of_the_same_code(tmp_path):
    path = tmp_path / "journal"
    Journal(path, "this").add("first", {"error": 0.5})
    path.write_text(path.read_text() + '["cut short", {"err')
    Journal(path, "this").add("second", None)
    assert Journal(path, "this").results == {"first": {"error": 0.5}, "second": None}
    assert not Journal(path, "other").results


def test_benchmark(quick):
    (row,) = quick(benchmark)
    assert row["error"] <= 1e-4 < row["peer_error"] and row["peer_extrapolated"]


@pytest.mark.long
def test_demo(quick, capsys):
    train, sobol = demo.main(["--rtol", "1e-4", "--device", jax.default_backend()])
    printed = capsys.readouterr().out
    assert abs(train.price - sobol.price) < train.error + sobol.error and "29.22" in printed
    assert "N4" in printed and "vega for a point" in printed and "nan" not in printed


def test_devices(quick):
    records = quick(devices)
    assert [row["verdict"] for row in records] == ["agree"] * 2 and all(row["cpu warm"] > 0 for row in records)


def test_devices_reports_a_gap_a_failure_and_a_deadline(tmp_path):
    right, wrong = (devices.Result({"delta": (np.array([0.5, each]), 1)}) for each in (0.2, 0.2015))
    pairs = [(right, right), (wrong, right), (devices.Result({}, failure="it raised"), right)]
    assert [devices.compared("", *pair)["verdict"] for pair in pairs] == ["agree", "DIFFER", "it raised"]
    before = jax.config.jax_default_device
    (record,) = devices.main(["--only", "Asian", "--deadline", "0", "--out", str(tmp_path)])
    jax.config.update("jax_default_device", before)
    assert record["verdict"] == "unfinished"


def test_an_absent_device_is_an_error(monkeypatch):
    def absent(kind):
        raise RuntimeError(kind)

    monkeypatch.setattr(jax, "devices", absent)
    with pytest.raises(SystemExit, match="--device gpu: JAX finds no such device"):
        figure1.main(["--device", "gpu"])


@pytest.mark.parametrize("name", ["demo", "benchmark", "reliability", "table1", "devices"])
def test_a_script_runs_by_its_name_alone(name):
    done = subprocess.run([sys.executable, "-m", f"experiments.{name}", "--help"], cwd=ROOT, capture_output=True)
    assert done.returncode == 0 and b"--device" in done.stdout


@pytest.mark.long
def test_the_readme_prints_what_it_says(tmp_path):
    # Without the tests' own flags, as a user runs it.
    clean = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "OPENBLAS_NUM_THREADS")}
    code = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL))
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=clean, capture_output=True, text=True)
    promised = re.findall(r"print\(.*# (.+)", code)
    assert promised
    for line, text in zip(done.stdout.splitlines(), promised, strict=True):
        for found, said in zip(*(re.findall(r"-?[\d.]+|True", each) for each in (line, text)), strict=True):
            assert found == said or round(float(found), len(said.split(".")[1])) == float(said)
