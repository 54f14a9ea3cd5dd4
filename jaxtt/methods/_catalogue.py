"""The built-in methods: which is the default, and which would take a problem that another refuses."""

import functools

from ..dynamics._base import Model
from ..payoffs._contract import Contract
from ._automatic import Automatic
from ._base import Method
from .density import DensityTrain
from .induction import Induction
from .sampling import MonteCarlo, QuasiMonteCarlo


@functools.cache
def default_method() -> Method:
    return Automatic()


def what_gives_schemes(model: Model, contract: Contract, tried: str) -> str:
    """A sentence for a request of derivatives or plans that the method named `tried` does not give."""
    others = (each for each in (DensityTrain(), Induction(), QuasiMonteCarlo()) if type(each).__name__ != tried)
    if any(method.refusal(model, contract) is None for method in others):
        return "Use the default method for them."
    return "No other method takes this pair. For a Greek, take a difference of two prices with the same seed."


def what_would_work(model: Model, contract: Contract) -> str:
    """A sentence for the end of a refusal."""
    refusals = {
        type(method).__name__: method.refusal(model, contract)
        for method in (DensityTrain(), Induction(), QuasiMonteCarlo(), MonteCarlo())
    }
    if able := [f"method=jaxtt.{name}()" for name, refusal in refusals.items() if refusal is None]:
        return f"Use {' or '.join(able)}."
    if contract._pattern is not None and contract._has_right:
        return "A sheet with a choice needs a grid. Give it fewer assets, conditions or states, or write no choice."
    return (
        "No built-in method prices this pair. DensityTrain needs the model's `exponent` or `mixture` and the option's "
        "`expand`; Induction needs an `exponent` that is linear in time and the contract's `legs`; sampling needs the "
        "model's `sampler` or `paths`. jaxtt.extend describes these hooks."
    )
