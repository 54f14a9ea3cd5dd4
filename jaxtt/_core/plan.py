"""A frozen discretisation, which makes the price a pure function."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .derivatives import Levels
from .parts import Extensible
from .pytree import Pytree
from .statistics import Statistics


class Estimate(NamedTuple):
    """Discounted prices and their estimated absolute errors, both of shape (prices,)."""

    price: Array
    error: Array


#: A pytree that is called like a `Scheme`.
Pricer: TypeAlias = Callable[[Any, Any], Estimate]


class Scheme(Extensible):
    """A method's discretisation, frozen: a pytree that prices by pure JAX operations of fixed shape.

    The library compiles it, differentiates it in the model and the contract, and keeps it in plans.
    """

    #: Whether its derivatives and their errors come from `_own_derivatives`, and not from comparing two schemes.
    _checks_own_derivatives: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, model: Any, contract: Any) -> Estimate:
        """The price at any parameters, with an error that grows where the scheme no longer suits them."""

    def coarsened(self) -> "Scheme":
        """A scheme that is coarser in every respect. A derivative's error is its distance from this one's."""
        return self.blunted()

    def blunted(self) -> "Scheme":
        """Another name for `coarsened`. A subclass defines either one."""
        return self.coarsened()

    def __check_init__(self) -> None:
        if type(self).coarsened is Scheme.coarsened and type(self).blunted is Scheme.blunted:
            raise TypeError(f"{type(self).__name__} has no `coarsened`, by which its derivatives are checked.")

    def refusal(self, model: Any, contract: Any) -> str | None:
        """As `Method.refusal`, for a plan that meets another contract than its own. The fields may be traced."""
        return None

    def settled(self, model: Any, contract: Any) -> "Scheme":
        """The scheme with whatever is free of the spots worked out once, for many calls that differ only in them."""
        return self

    def near(self, model: Any, contract: Any) -> Pricer:
        """A surrogate that is cheaper to differentiate, and need estimate no error.

        At these parameters it has the scheme's first derivatives, and its second ones in the spots.
        """
        return self

    def _near(self, model: Any, contract: Any, gammas: bool) -> Pricer:
        """`near`, for a scheme that can save work where no `gammas` are wanted."""
        return self.near(model, contract)

    @property
    def _near_for_spots(self) -> bool:
        """Whether `_near` pays even where only the spots move."""
        return False

    @property
    def _derivative_safety(self) -> float:
        """By how many times a derivative's error may exceed its gap to the coarsened scheme's."""
        return 1.0

    def _own_derivatives(
        self, kinds: Sequence[Levels], parts: tuple, aged: Callable, excess: Callable[[list, list], Array]
    ) -> tuple[list, list]:
        """These derivatives and their errors, refined until their `excess` over the tolerance is at most 1.

        They are those of the price of `aged(parts)`.
        """
        raise NotImplementedError

    def _runs_on_host(self, kinds: Sequence[Levels]) -> bool:
        """Whether at known values a loop on the host gives its price and these derivatives, from small kernels."""
        return False

    def _host_derivatives(self, kinds: Sequence[Levels], parts: tuple, aged: Callable) -> list[np.ndarray]:
        """Those derivatives, of the price of `aged(parts)`."""
        raise NotImplementedError

    def statistics(self, model: Any, contract: Any) -> Statistics:
        """Its sizes, for a plan to report. The `terms` set how many scenarios are priced at once."""
        return Statistics("")


class DerivativeRequest(NamedTuple):
    """What is known of the derivatives that a caller asks for, before they are taken.

    Attributes:
        effort: about how many prices' work they take.
        free_effort: the same, from a scheme whose gammas come with its gradient.
        only_spots: whether nothing else moves.
        order: the highest among them.
        moves_dates: whether some are in a contract's single dates.
    """

    effort: float
    free_effort: float
    only_spots: bool = False
    order: int = 1
    moves_dates: bool = False

    @property
    def has_gammas(self) -> bool:
        return self.order > 1


class Shortfall(NamedTuple):
    """What is sent back to a generator of schemes whose last one missed.

    Attributes:
        excess: the worst error over its tolerance.
        asked: the derivatives that are still open.
        optional: whether the caller can do without those that missed.
    """

    excess: float
    asked: DerivativeRequest
    optional: bool = False


class Schemes(abc.ABC):
    """The frozen schemes that a solve can go on to make. Nothing is made until it is asked for."""

    @abc.abstractmethod
    def for_plan(self) -> Scheme:
        """A scheme well within the tolerance, so that all parameters have room to move."""

    def for_scenarios(self) -> Scheme:
        """The same, where only the spots will move."""
        return self.for_plan()

    def for_derivatives(self, effort: float) -> Iterator[Scheme]:
        """Ever finer schemes, to be differentiated at the parameters of the solve until one is accurate enough.

        Each attempt takes about `effort` times the work of that scheme's price.
        """
        yield self.for_plan()

    def _for_request(self, asked: DerivativeRequest) -> Iterator[Scheme]:
        """`for_derivatives`, for a method that can use more than their effort."""
        return self.for_derivatives(asked.effort)

    def _alternatives(self, asked: DerivativeRequest) -> Iterator["Schemes"]:
        """Those to ask for these derivatives in turn, until one meets the tolerance."""
        yield self

    def _solves_each(self, scenarios: int) -> bool:
        """Whether so many scenarios are priced sooner by a solve for each than by one scheme for all."""
        return False

    def _planner(self) -> type | None:
        """The method that makes its plans, if that is not the one that was asked."""
        return None


class Origin(NamedTuple):
    """What a plan was made by, and for. Its method was `chosen` by another, or else named by the caller."""

    method: type
    model: type
    assets: int
    contract: str
    chosen: bool


class Plan(Pytree):
    """Trains and quadratures of fixed shape, from `solve(...).plan`. It is a pytree, and has no public fields.

    With a plan, `price` is a pure function for `jit`, `vmap` and `scan`. Each call still estimates its error at
    the parameters it is given, and refuses if the plan cannot meet that call's tolerance there.

    Examples:
        >>> model, option = jaxtt.BlackScholes(spot=100, vol=0.2), jaxtt.Call(strike=100, maturity=1)
        >>> plan = jaxtt.solve(model, option).plan
        >>> at_vol = lambda vol: jaxtt.price(jaxtt.BlackScholes(spot=100, vol=vol), option, plan=plan)
        >>> jax.vmap(at_vol)(jnp.array([0.2, 0.3])).round(2).tolist()
        [7.97, 11.92]
    """

    _scheme: Scheme
    _origin: Origin = eqx.field(static=True)
    _sizes: Statistics = eqx.field(static=True)

    def __repr__(self) -> str:
        origin, sizes = self._origin, self._sizes
        return f"Plan({origin.model.__name__}, assets={origin.assets}, rank={sizes.rank}, grid={sizes.grid})"

    def _check(self, model: Any, method: Any) -> None:
        """`method` is the one that the caller named, or None."""
        origin = self._origin
        if not (method is None or method._takes(origin)):
            raise ValueError(
                f"plan belongs to {origin.method.__name__}, not {type(method).__name__}. Drop one of the two."
            )
        if (type(model), model.assets) != (origin.model, origin.assets):
            raise ValueError(
                f"plan was made for {origin.model.__name__} on {origin.assets} assets, not {type(model).__name__} "
                f"on {model.assets}. Make one for this model: jaxtt.solve(model, option).plan."
            )
        if any(getattr(leaf, "dtype", None) in (np.float32, np.complex64) for leaf in jax.tree.leaves(self)):
            raise ValueError("plan was cast to single precision, which has cost it its accuracy. Make it again.")

    def _statistics(self, contract: Any) -> Statistics:
        made_for, used_for = self._origin.contract, type(contract).__name__
        if made_for == used_for:
            cause = "the parameters are too far from where it was made, or it was made for a looser rtol"
        else:
            cause = f"that is because it was made for a {made_for}, and this is a {used_for}"
        reason = (
            f"the plan fixes the discretisation. If it misses the tolerance, {cause}. "
            "Make a new one here: jaxtt.solve(model, option, rtol=...).plan"
        )
        return Statistics(
            reason, self._sizes.rank, self._sizes.grid, terms=self._sizes.terms, method=self._origin.method.__name__
        )
