"""Describes the public interface as lines of text. `python -m tests.interface` prints them for a release."""

import dataclasses
import inspect

import jaxtt

#: Users get these from the library, and do not build them.
RESULTS = ("Solution", "Plan", "Greeks")


def plain(default):
    """A default that prints as no Python, such as a function, stands as an ellipsis."""
    return ... if default is not inspect.Parameter.empty and repr(default).startswith("<") else default


def signature(function):
    """Without annotations, which bind no caller, and without private arguments."""
    found = inspect.signature(function)
    public = (each for each in found.parameters.values() if not each.name.startswith("_"))
    parameters = [each.replace(annotation=each.empty, default=plain(each.default)) for each in public]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def describe(path, thing):
    if not inspect.isclass(thing):
        yield path + (signature(thing) if callable(thing) else "")
        return
    built = not inspect.isabstract(thing) and thing.__name__ not in RESULTS
    yield path + (signature(thing.__init__ if issubclass(thing, Exception) else thing) if built else "")
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    for name in sorted({*fields, *dir(thing)}):
        member = inspect.getattr_static(thing, name, None)
        if not name.startswith("_") or (name == "__call__" and inspect.isfunction(member)):
            yield f"{path}.{name}" + (signature(member) if inspect.isfunction(member) else "")


def lines(module=jaxtt):
    for name in module.__all__:
        thing = getattr(module, name)
        yield from lines(thing) if inspect.ismodule(thing) else describe(f"{module.__name__}.{name}", thing)


if __name__ == "__main__":
    print("\n".join(lines()))
