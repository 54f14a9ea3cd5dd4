"""QuantLib's formulas, finite differences, paths and smile fit."""

from typing import Any

import numpy as np

_YEAR = 360  # In days, so that a third of one is a date.


def _today() -> Any:
    import QuantLib as ql

    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2025)
    return today


def _processes(market: Any) -> tuple[Any, list]:
    """Today's date in QuantLib, and a process for each asset of a Black–Scholes market."""
    import QuantLib as ql

    today, days = _today(), ql.Actual360()
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, float(market.rate), days))
    return today, [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, dividend, days)),
            curve,
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, days)),
        )
        for spot, vol, dividend in zip(market.spot.tolist(), market.vol.tolist(), market.dividend.tolist(), strict=True)
    ]


def price(market: Any, option: Any, engine: str, setting: float = 0) -> float:
    """A one-year min put by "stulz" or "mc" (to the standard error `setting`), or a basket put by "choi"."""
    import QuantLib as ql

    today, processes = _processes(market)
    corr, put = market.corr.tolist(), ql.PlainVanillaPayoff(ql.Option.Put, float(option.strike))
    payoff = ql.AverageBasketPayoff(put, len(processes)) if engine == "choi" else ql.MinBasketPayoff(put)
    basket = ql.BasketOption(payoff, ql.EuropeanExercise(today + _YEAR))
    if engine == "stulz":
        basket.setPricingEngine(ql.StulzEngine(*processes, corr[0][1]))
    elif engine == "choi":
        basket.setPricingEngine(ql.ChoiBasketEngine(processes, ql.Matrix(corr), setting))
    else:
        array = ql.StochasticProcessArray(processes, corr)
        basket.setPricingEngine(ql.MCEuropeanBasketEngine(array, "pr", timeSteps=1, requiredTolerance=setting, seed=1))
    return basket.NPV()


def misses(strikes: Any, maturities: Any, vols: Any, forwards: Any) -> np.ndarray:
    """Those of Andreasen and Huge's fit to quoted volatilities, which is free of arbitrage too."""
    import QuantLib as ql

    today, days = _today(), ql.Actual365Fixed()
    dates, quotes = [today + round(365 * maturity) for maturity in maturities], ql.CalibrationSet()
    for date, row in zip(dates, vols, strict=True):
        for strike, vol in zip(strikes, row, strict=True):
            option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(date))
            quotes.push_back((option, ql.SimpleQuote(vol)))
    rate = ql.DiscountCurve([today, *dates], [1.0, *(forwards[0] / forwards)], days)
    curves = (ql.YieldTermStructureHandle(each) for each in (rate, ql.FlatForward(today, 0.0, days)))
    fit = ql.AndreasenHugeVolatilityInterpl(quotes, ql.QuoteHandle(ql.SimpleQuote(forwards[0])), *curves)
    surface = ql.AndreasenHugeVolatilityAdapter(fit)
    return np.array([[surface.blackVol(date, strike) for strike in strikes] for date in dates]) - vols


def _max_call(market: Any, bermudan: Any) -> tuple[Any, list]:
    import QuantLib as ql

    today, processes = _processes(market)
    exercise = ql.BermudanExercise([today + round(_YEAR * date) for date in bermudan.dates.tolist()])
    call = ql.PlainVanillaPayoff(ql.Option.Call, float(bermudan.option.strike))
    return ql.BasketOption(ql.MaxBasketPayoff(call), exercise), processes


def regression(market: Any, bermudan: Any, pairs: int) -> float:
    """The relative standard error of a Bermudan max call, by regression and so many antithetic `pairs` of paths."""
    import QuantLib as ql

    basket, processes = _max_call(market, bermudan)
    array, steps = ql.StochasticProcessArray(processes, market.corr.tolist()), len(bermudan.dates)
    settings = {"timeSteps": steps, "antitheticVariate": True, "requiredSamples": pairs, "seed": 1}
    basket.setPricingEngine(ql.MCAmericanBasketEngine(array, "pr", **settings))
    return basket.errorEstimate() / basket.NPV()


def differences(market: Any, bermudan: Any, nodes: int) -> float:
    """A Bermudan max call by finite differences, with so many `nodes` on each axis and half as many time steps."""
    import QuantLib as ql

    (basket, processes), corr = _max_call(market, bermudan), market.corr.tolist()
    if len(processes) == 2:
        basket.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*processes, corr[0][1], nodes, nodes, nodes // 2))
    else:
        basket.setPricingEngine(ql.FdndimBlackScholesVanillaEngine(processes, ql.Matrix(corr), nodes, nodes // 2))
    return basket.NPV()


def heston(market: Any, bermudan: Any, nodes: int) -> float:
    """A Bermudan put by finite differences, with so many `nodes` in the price, and fewer in time and variance."""
    import QuantLib as ql

    today, days = _today(), ql.Actual360()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, each, days)) for each in (float(market.rate), 0.0))
    fields = market.v0, market.kappa, market.theta, market.vol_of_vol, market.rho[0]
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(float(market.spot[0]))), *map(float, fields))
    exercise = ql.BermudanExercise([today + round(_YEAR * date) for date in bermudan.dates.tolist()])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, float(bermudan.option.strike)), exercise)
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), nodes // 2, nodes, nodes // 4))
    return option.NPV()
