"""What every method offers to `solve`."""

import abc
import dataclasses
import enum
from typing import ClassVar

import numpy as np
from jax.sharding import Mesh

from .._core.attempts import Attempt, Forecast
from .._core.plan import Origin, Scheme, Schemes
from .._core.pytree import Pytree
from .._core.statistics import Statistics, Target
from ..dynamics._base import Model
from ..payoffs._contract import Contract

#: What one exponential, or a function like it, counts for in `Method.cost`. Only predictions of work rest on it.
EXPONENTIAL = 600.0
#: Until there is a price, first guesses take it to be this many times below the contract's size.
USUAL_PRICE = 4


@dataclasses.dataclass(frozen=True)
class Problem:
    """What a method is asked to price: a valid, unexpired contract. Both parts hold NumPy arrays and no labels.

    Attributes:
        model: the dynamics and the market.
        contract: what is priced.
        target: the tolerance.
        store: kept between the contracts of one book, which share the model. A method may cache anything here.
    """

    model: Model
    contract: Contract
    target: Target
    store: dict = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a method found. The library compares the error with the tolerance.

    Attributes:
        price: discounted, on the host, (prices,).
        error: the estimated absolute error of each.
        statistics: on a miss, their `reason` names the cause and the remedy.
        schemes: with these the method gives plans, derivatives, `greeks`, `revalue` and `calibrate`.
        fixed_size: whether the caller chose the method's size, so that `price` returns a miss and does not raise.
    """

    price: np.ndarray
    error: np.ndarray
    statistics: Statistics
    schemes: Schemes | None = None
    fixed_size: bool = False


class Purpose(enum.Enum):
    """What a method is chosen for. Deltas count as `PRICE`, and `HESSIANS` stands for all higher derivatives."""

    PRICE = enum.auto()
    GRADIENTS = enum.auto()
    HESSIANS = enum.auto()
    PLANS = enum.auto()


class Method(Pytree):
    """A way to price. Methods are immutable and hold only settings. `jaxtt.extend` says how to write one."""

    #: Whether it knows that a contract with a right or `Continuous` dates is not the mean of its `cash_flows`.
    _weighs_rights: ClassVar[bool] = False
    #: Whether its time goes to chains of small steps, which an accelerator takes no faster than a CPU.
    _is_sequential: ClassVar[bool] = False
    #: What a unit of its work counts for in the default's choice, where that is not 1 as it is for a train.
    _weights: ClassVar[dict[Purpose, float]] = {}
    #: Whether its plans take only one kind of contract, or only nearby parameters.
    _has_rigid_plans: ClassVar[bool] = False

    @abc.abstractmethod
    def refusal(self, model: Model, contract: Contract) -> str | None:
        """Why the method cannot price this pair, as a clause; None if it can. It asks what the two `offers`."""

    @abc.abstractmethod
    def cost(self, problem: Problem) -> float:
        """The floating-point operations that `solve` is predicted to take, counted as `Limits.work` counts them."""

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Outcome:
        """Prices a problem that the method does not refuse."""

    def _refusal(self, model: Model, contract: Contract) -> str | None:
        """`refusal`, or the library's own on its behalf."""
        refusal = self.refusal(model, contract)
        if refusal or self._weighs_rights:
            return refusal
        if contract._has_right:
            return "it would overlook the right to end it early"
        return "it would overlook its Continuous dates" if contract._is_watched_always else None

    def _attempt(self, problem: Problem) -> Attempt[Outcome]:
        """`solve`, in steps."""
        yield Forecast(self.cost(problem))
        return self.solve(problem)

    def _named(self, outcome: Outcome) -> Outcome:
        """With this method's name in its statistics, unless another gave the price."""
        statistics = dataclasses.replace(outcome.statistics, method=outcome.statistics.method or type(self).__name__)
        return dataclasses.replace(outcome, statistics=statistics)

    def _for_plans(self) -> "Method":
        """The method for a solve that is made only for its plans."""
        return self

    def _takes(self, origin: Origin) -> bool:
        """Whether a caller may name it beside a plan."""
        return isinstance(self, origin.method) or issubclass(origin.method, type(self))

    def _ladder(self, problem: Problem, spots: np.ndarray) -> np.ndarray | None:
        """As `scenarios`, for a method that needs no scheme, and no audit."""
        return None

    def scenarios(self, scheme: Scheme, problem: Problem, spots: np.ndarray, mesh: Mesh) -> np.ndarray | None:
        """Prices (n, prices) for very many `spots` (n, d) by a shortcut, if the method has one.

        The target's `atol` has a row for each scenario. A price that may miss it must be NaN; `revalue` then takes
        that one from `scheme`, and audits the rest.
        """
        return None
