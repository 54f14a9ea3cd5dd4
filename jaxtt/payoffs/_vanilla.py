"""Options on a single asset."""

from typing import ClassVar

from ._rainbow import Highest


class _Vanilla(Highest):
    def check_assets(self, assets: int) -> None:
        if assets != 1:
            name = type(self).__name__
            raise ValueError(
                f"option is a {name}, on one asset, but there are {assets}. Use Min{name}, Max{name} or Basket{name}."
            )
        super().check_assets(assets)


class Call(_Vanilla):
    """Pays max(w·S − strike, 0) on the single asset. `Option` describes the arguments.

    Examples:
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=100, vol=0.2, rate=0.05), jaxtt.Call(100, 1))), 4)
        10.4506
    """

    _sign: ClassVar[int] = 1


class Put(_Vanilla):
    """Pays max(strike − w·S, 0) on the single asset. `Option` describes the arguments.

    Examples:
        >>> round(float(jaxtt.price(jaxtt.BlackScholes(spot=100, vol=0.2, rate=0.05), jaxtt.Put(100, 1))), 4)
        5.5735
    """

    _sign: ClassVar[int] = -1
