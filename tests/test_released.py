"""Every name, argument and field of the releases so far, as `released.txt` lists them, still works."""

import ast
import re
from pathlib import Path

import pytest

import jaxtt

from . import interface


def parse(line):
    """The name, and for something callable its positional and its keyword-only arguments, each with its default."""
    name, bracket, rest = line.partition("(")
    if not bracket:
        return name, None
    arguments = ast.parse(f"def f({rest}: ...").body[0].args
    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults

    def pairs(names, values):
        return [(each.arg, value and ast.unparse(value)) for each, value in zip(names, values, strict=True)]

    return name, (pairs(positional, defaults), pairs(arguments.kwonlyargs, arguments.kw_defaults))


def breaks(released, present):
    """The released lines that a program could no longer rely on."""
    now = dict(map(parse, present))

    def holds(name, old):
        if name not in now or old is None:
            return name in now
        if now[name] is None:
            return False
        positional, keywords = now[name]
        added = {*positional[len(old[0]) :], *keywords} - set(old[1])
        kept = positional[: len(old[0])] == old[0] and set(old[1]) <= {*positional, *keywords}
        return kept and all(default is not None for _, default in added)

    return [line for line in released if not holds(*parse(line))]


def test_the_released_interface_holds():
    released = (Path(__file__).parent / "released.txt").read_text().splitlines()
    # An enum's signature is Python's own, and differs between its versions.
    released = [re.sub(r"(?<=^jaxtt\.extend\.Domain)\(.*", "", line) for line in released]
    assert len(released) > 1200 and not breaks(released, interface.lines())


@pytest.mark.parametrize(
    "now", ["g(a, b=1, *, c=2)", "f", "f(b=1, *, c=2)", "f(a, b=0, *, c=2)", "f(a, b=1, *, c=2, d)"]
)
def test_a_break_is_caught(now):
    assert breaks(["f(a, b=1, *, c=2)"], [now])
    assert not breaks(["f(a, b=1, *, c=2)"], ["f(a, b=1, e=0, *, c=2, d=None)"])


def test_a_convergence_error_keeps_its_attributes():
    error = jaxtt.ConvergenceError("missed")
    assert (str(error), error.solution, error.price, error.error) == ("missed", None, None, None)
