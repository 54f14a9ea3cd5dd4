"""What an outsider needs to write a model, a smile, a contract or a method.

A subclass defines a few methods, and each one that it adds lets more pricing methods take it:

| Base | Must have | May offer |
| --- | --- | --- |
| `Model`, `Diffusion` | Nothing: `forward` has a default | `exponent`, `mixture`, `sampler`, `paths`, `transition` |
| `Smile` | `implied_vol` | `sticky_moneyness`, `vega` |
| `Option` | `pays` | `smoothed`, `expand`, `transform` |
| `Contract` | `dates`, `cash_flows`, `size` | `smoothed_flows`, `legs` |
| `Method` | `refusal`, `cost`, `solve` | `Schemes` in its `Outcome`, `scenarios` |

`check_model`, `check_contract` and `check_method` test a new class.

The built-in classes are written on these hooks, and some have private ones beside them: for the quadrature of baskets,
for smiles and a stochastic variance, and to say where a payoff bends or jumps. A subclass can only inherit those.
"""

from ._checks.contract import check_contract
from ._checks.method import check_method
from ._checks.model import check_model
from ._core.conditions import Condition, correlation, fraction, not_negative, positive, volatility
from ._core.inputs import floats
from ._core.parts import Domain
from ._core.plan import Estimate, Scheme, Schemes
from ._core.statistics import Target
from .dynamics._base import Diffusion, Model
from .dynamics._formulas import covariance, linear, quadratic
from .dynamics._laws import Mixture, Paths, Sampler
from .dynamics._transition import PriceTables, Transition
from .market._smile import Smile
from .methods._base import Method, Outcome, Problem
from .payoffs._contract import Contract
from .payoffs._expansion import Expansion, Gather, Marginals, Outline, Ramps, Resolution, Steps, Transform, Waves
from .payoffs._option import Option
from .payoffs._schedule import Average, Cash, Ending, Move, Schedule

Leg = Schedule  # Its earlier name.

__all__ = [
    "Average",
    "Cash",
    "Condition",
    "Contract",
    "Diffusion",
    "Domain",
    "Ending",
    "Estimate",
    "Expansion",
    "Gather",
    "Leg",
    "Marginals",
    "Method",
    "Mixture",
    "Model",
    "Move",
    "Option",
    "Outcome",
    "Outline",
    "Paths",
    "PriceTables",
    "Problem",
    "Ramps",
    "Resolution",
    "Sampler",
    "Schedule",
    "Scheme",
    "Schemes",
    "Smile",
    "Steps",
    "Target",
    "Transform",
    "Transition",
    "Waves",
    "check_contract",
    "check_method",
    "check_model",
    "correlation",
    "covariance",
    "floats",
    "fraction",
    "linear",
    "not_negative",
    "positive",
    "quadratic",
    "volatility",
]
