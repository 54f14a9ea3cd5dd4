"""The built-in methods: which is the default, and which would take a problem that another refuses."""

import functools

from ..dynamics._base import Model
from ..payoffs._contract import Contract
from ._base import Method
from .density import DensityTrain
from .sampling import MonteCarlo, QuasiMonteCarlo


@functools.cache
def default_method() -> Method:
    return DensityTrain()


def what_would_work(model: Model, contract: Contract) -> str:
    """A sentence for the end of a refusal."""
    refusals = {
        type(method).__name__: method.refusal(model, contract)
        for method in (DensityTrain(), QuasiMonteCarlo(), MonteCarlo())
    }
    if able := [f"method=jaxtt.{name}()" for name, refusal in refusals.items() if refusal is None]:
        return f"Use {' or '.join(able)}."
    return (
        "No built-in method prices this pair. DensityTrain needs the model's `exponent` or `mixture` and the option's "
        "`expand`; sampling needs the model's `sampler` and a single date. jaxtt.extend describes these hooks."
    )
