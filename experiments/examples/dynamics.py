"""One worst-of put under each dynamics, and the correlation that basket quotes imply."""

from typing import Any

import numpy as np

import jaxtt
import models
from experiments._harness import Record, Run, column, series

TICKERS, MATURITY = ("AAPL", "JPM", "XOM"), 0.5


def markets(tickers: tuple[str, ...]) -> dict[str, jaxtt.Model]:
    """The same stocks under each dynamics. Those with a skew have about the same variance as the first."""
    vol, corr = models.stock_parameters(tickers)
    shared: dict[str, Any] = {"spot": 100, "corr": corr, "rate": 0.03}
    jumps: dict[str, Any] = {"jump_intensity": 0.5, "jump_mean": -0.2, "jump_vol": 0.1, "jump_corr": 0.5}
    clock: dict[str, Any] = {"vol": 0.93 * vol, "nu": 0.2, "theta": -0.8 * vol}
    calm = np.sqrt(vol**2 - 0.025)
    return {
        "Black–Scholes": jaxtt.BlackScholes(vol=vol, **shared),
        "Merton": jaxtt.Merton(vol=calm, **jumps, **shared),
        "variance gamma": jaxtt.VarianceGamma(**clock, **shared),
        "normal inverse Gaussian": jaxtt.NormalInverseGaussian(**clock, **shared),
        "Heston": jaxtt.Heston(vol=vol, v0=1, kappa=2, theta=1, vol_of_vol=1.5, rho=-0.5, **shared),
        "Kou (user-defined)": models.kou(jaxtt.BlackScholes(vol=calm, **shared), 1, 0.3, 20, 7.6),
    }


def main(argv: list[str] | None = None) -> list[Record]:
    run = Run("dynamics", __doc__, argv)
    tickers = TICKERS[:2] if run.quick else TICKERS
    every, method = markets(tickers), jaxtt.DensityTrain(seed=run.seed)
    strikes, basket_strikes = np.linspace(60, 130, 15), [100.0] if run.quick else np.linspace(80, 120, 9)
    records: list[Record] = []
    for name in run.progress(list(every)[: 2 if run.quick else None]):
        prices = jaxtt.price(every[name], jaxtt.MinPut(strikes, MATURITY), method)
        records += [
            {"kind": "put", "model": name, "strike": k, "value": float(v)} for k, v in zip(strikes, prices, strict=True)
        ]

    # One quote fixes one correlation, so the basket holds two of the stocks.
    pair = markets(TICKERS[:2])
    start = jaxtt.BlackScholes(spot=100, vol=models.stock_parameters(TICKERS[:2])[0], corr=0, rate=0.03)
    for name in run.progress(list(pair)[: 1 if run.quick else 2]):
        for strike in basket_strikes:
            option = jaxtt.BasketCall(strike, MATURITY, 0.5)
            vols = [_implied_vol(pair[name], asset, strike) for asset in range(2)] if name == "Merton" else start.vol
            guess = jaxtt.BlackScholes(spot=100, vol=vols, corr=0, rate=0.03)
            fit: Any = jaxtt.calibrate(guess, [option], [jaxtt.price(pair[name], option, rtol=1e-6)], method=method)
            implied = float(fit.model.corr[0, 1]) if fit.converged else float("nan")
            records.append({"kind": "implied", "model": name, "strike": strike, "value": implied})

    figure, (puts, smile) = run.figure(2)
    for suffix, style, rows in series(run.save(records)):
        base = column(rows, "value", kind="put", model="Black–Scholes")
        for number, name in enumerate(every):
            for axes, kind, offset in ((puts, "put", base), (smile, "implied", 0)):
                x, y = (column(rows, key, kind=kind, model=name) for key in ("strike", "value"))
                if len(x):
                    axes.plot(x, y - offset, "o" + style, markersize=3, color=f"C{number}", label=name + suffix)
    smile.axhline(models.stock_parameters(TICKERS[:2])[1][0, 1], color="k", linestyle=":", label="Brownian correlation")
    puts.set(
        xlabel="strike", ylabel="price less the Black–Scholes price", title=f"Worst-of put on {', '.join(tickers)}"
    )
    smile.set(
        xlabel="strike", ylabel="implied correlation", title=f"From quotes of a basket of {' and '.join(TICKERS[:2])}"
    )
    run.show(figure)
    return records


def _implied_vol(market: Any, asset: int, strike: float) -> float:
    """The Black–Scholes volatility of one of a Merton market's assets, as a desk would read it off a call."""
    own = {name: getattr(market, name)[asset] for name in ("spot", "vol", "jump_mean", "jump_vol")}
    alone, call = (
        jaxtt.Merton(**own, jump_intensity=market.jump_intensity, rate=market.rate),
        jaxtt.Call(strike, MATURITY),
    )
    guess = jaxtt.BlackScholes(own["spot"], 0.3, rate=market.rate)
    fit: Any = jaxtt.calibrate(guess, [call], [jaxtt.price(alone, call, rtol=1e-7)], free=["vol"], rtol=1e-7)
    return float(fit.model.vol[0])


if __name__ == "__main__":
    main()
