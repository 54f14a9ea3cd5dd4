"""Options that a barrier knocks in or out."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from ..._core import conditions
from ..._core.arrays import AnyArray, namespace, to_host
from ..._core.conditions import Condition
from ..._core.inputs import SAME_DATE
from ..._core.normal import normal_cdf
from ..._core.pytree import replaced
from .._contract import Contract
from .._expansion import FAR, TIE
from .._history import History
from .._level import score
from .._option import Option
from .._schedule import Ending, Monitoring, Move, Schedule, european, log_level
from .._settled import Settled, settled
from .._slips import level_slips
from ._base import OnOption

_RAREST = 1e-16  # Keeps a quantile finite where no path is left.


class Barrier(OnOption):
    """Pays `option`, unless on one of the `dates` some asset is at or below `down`, or at or above `up`.

    Args:
        option: any European option.
        dates: increasing times in years from today, up to the option's maturity. Nothing is watched between them,
            and with none there is nothing left to watch. `Continuous` watches every instant. Calendar dates are for
            `as_of`.
        down: prices, one for each asset or one for all. They take no weights. 0 leaves an asset unwatched.
        up: the same, with `inf` for an unwatched asset.
        knock: with `"in"`, it pays only if a barrier was reached.

    Examples:
        >>> barrier = jaxtt.Barrier(jaxtt.Call(strike=100, maturity=0.2), [0.04, 0.08, 0.12, 0.16, 0.2], down=95)
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=100, vol=0.3, rate=0.1), barrier)), 3)
        5.671
    """

    down: Array | None
    up: Array | None
    knock: str = eqx.field(static=True)

    _by_asset: ClassVar[tuple[str, ...]] = ("down", "up")
    _unbounded: ClassVar[tuple[str, ...]] = ("up",)
    _may_have_no_dates: ClassVar[bool] = True
    _may_be_continuous: ClassVar[bool] = True

    def __init__(self, option: Option, dates: Any, down: Any = None, up: Any = None, knock: str = "out") -> None:
        if not isinstance(knock, str) or knock not in ("in", "out"):
            raise ValueError(f'knock must be "in" or "out", not {knock!r}.')
        if down is None and up is None:
            raise ValueError("down and up are both missing. Give at least one, as a price.")
        self.knock = knock
        self._wrap(option, dates, {"down": down, "up": up})

    def conditions(self) -> Iterable[Condition]:
        yield from super().conditions()
        if self.down is not None:
            yield conditions.not_negative("down", self.down, "It is a price; 0 leaves an asset unwatched.")
        if self.up is not None:
            yield conditions.positive("up", self.up, "It is a price; inf leaves an asset unwatched.")
        if self.down is not None and self.up is not None and len({self.down.size, self.up.size} - {1}) < 2:
            yield Condition(self.down.reshape(-1) < self.up.reshape(-1), lambda: "down must be below up. Swap them?")

    @property
    def observed(self) -> AnyArray:
        """The dates, and then the maturity."""
        return namespace(self.dates).concatenate([self.dates, self.option.dates])

    def _moneyness(self, forward: np.ndarray) -> np.ndarray:
        levels = [level / forward for level in (self.down, self.up) if level is not None and len(self.dates)]
        return np.vstack([super()._moneyness(forward), *levels])

    def _slips(self, spot: np.ndarray) -> Iterator[str]:
        for name in self._by_asset:
            if (level := getattr(self, name)) is not None and len(self.dates):
                yield from level_slips(name, level * np.ones(len(spot)), spot)

    def _aged(self, history: History) -> Contract:
        if isinstance(option := self._aged_option(history), Settled):
            return option
        known: Any = to_host(self)
        for day in self._past(self.dates, history):
            logs = np.log(history.closes([day], self.continuous)[0])
            lower, upper = known._corridor(len(logs))
            if not np.all((lower < logs) & (logs < upper)):
                return option if self.knock == "in" else settled(history, np.zeros(0, int), np.zeros((0, *self.shape)))
        dates, continuous = self._left(self.dates, history)
        return replaced(self, option=option, dates=dates, continuous=continuous)

    def _in_state(self, state: dict[str, Any], time: float) -> Contract:
        self._with_states(state, (name := f"knocked_{self.knock}",))
        if not state.get(name):
            return self
        return self.option if self.knock == "in" else Settled(np.zeros(0), np.zeros(0))  # type: ignore[call-arg]

    def _corridor(self, assets: int) -> tuple[AnyArray, AnyArray]:
        """The log prices strictly between which a path survives."""
        ones = np.ones(assets)
        lower = -FAR * ones if self.down is None else log_level(self.down * ones) + TIE
        return lower, FAR * ones if self.up is None else log_level(self.up * ones) - TIE

    def cash_flows(self, paths: Array) -> Array:
        lower, upper = (jnp.exp(jnp.asarray(level))[:, None] for level in self._corridor(paths.shape[1]))
        lowest, highest = paths[:-1].min(axis=0, initial=np.inf), paths[:-1].max(axis=0, initial=0)
        survived = jnp.all((lowest > lower) & (highest < upper), axis=0)
        return self.option.cash_flows(paths[-1:]) * (survived == (self.knock == "out"))[None, None]

    def _with_margins(self, paths: Array, offsets: Array | None) -> tuple[Array, Array]:
        lower, upper = (level[None, :, None] for level in self._corridor(paths.shape[1]))
        logs = jnp.log(paths[:-1])
        margins = jnp.stack([(logs - lower).min(axis=1), (upper - logs).min(axis=1)]).reshape(-1, paths.shape[2])
        survived = jnp.all(margins + (0 if offsets is None else offsets) > 0, axis=0)
        return self.option.cash_flows(paths[-1:]) * (survived == (self.knock == "out"))[None, None], margins

    def lacks(self, hook: str) -> str | None:
        if hook == "_with_margins" and not (
            len(self.dates) and self.option.offers("_margin") and not getattr(self.option, "_jumps", True)
        ):
            return "its option may jump"
        return super().lacks(hook)

    def smoothed_flows(self, log_paths: Array, loadings: Array, normal: Array) -> Array:
        """The common move is drawn from the part of its range that pays, and weighted by the chance of that part."""
        lower, upper = (level[None, :, None] - log_paths[:-1] for level in self._corridor(log_paths.shape[1]))
        below = normal_cdf(score(lower.max(axis=1), loadings[:-1]).max(axis=0, initial=-FAR))
        survival = jnp.maximum(normal_cdf(score(upper.min(axis=1), loadings[:-1]).min(axis=0, initial=FAR)) - below, 0)
        chance = survival if self.knock == "out" else 1 - survival
        share = normal_cdf(normal) * chance
        quantile = below + share if self.knock == "out" else jnp.where(share < below, share, share + survival)
        move = loadings[-1] * ndtri(jnp.clip(quantile, _RAREST, 1 - _RAREST))
        return self.option.cash_flows(jnp.exp(log_paths[-1:] + move[None, None])) * chance[None, None]

    def _never_jumps(self, assets: int, smoothed: bool) -> bool:
        # Between two barriers, the range that knocks in has a gap.
        gap = self.knock == "in" and self.down is not None and self.up is not None
        return smoothed and not gap and self.option._is_continuous(assets, False)

    def legs(self, assets: int) -> tuple[Schedule, ...]:
        """An option that knocks in is the European one, less the one that knocks out."""
        xp, times, place = namespace(self.dates), self.observed, np.arange(len(self.observed))
        # A last date at the maturity gives way to it, and hands it the barrier.
        at_end = (times[-2:-1] >= times[-1] - SAME_DATE).any()
        live, watched = (place != place[-1] - 1) | ~at_end, (place < place[-1]) | at_end
        spans = None
        if self.continuous:
            rows, spans = np.array([0, 1, 1, 2]), np.arange(4) == 1
            times = xp.where(spans & at_end, times[-1], times[rows])
            live, watched, place = live[rows] & ~spans, watched[rows], np.arange(4)
        lower, upper = self._corridor(assets)
        sides = tuple(side for side, level in enumerate((self.down, self.up)) if level is not None)
        out = Schedule(
            times,
            live,
            xp.where(watched[:, None], lower[None], -FAR)[:, None],
            xp.where(watched[:, None], upper[None], FAR)[:, None],
            start=np.ones(1),
            gains=np.ones((len(times), 1)),
            moves=(Move(0, 0, 0),),
            ending=Ending(self.option, np.full(self.option.strike.size, 1.0 if self.knock == "out" else -1.0), sides),
            monitoring=Monitoring.of(lower, upper, np.ones(1, bool), watched, place < place[-1], spans),
        )
        return (out,) if self.knock == "out" else (out, european(self.option, assets))

    def _units(self) -> Self:
        """Barriers are prices, in whatever currency."""

        def own(level: AnyArray) -> AnyArray:
            return None if level is None else namespace(level).where((level > 0) & (level < np.inf), level, 1.0)

        return replaced(super()._units(), down=own(self.down), up=own(self.up))
