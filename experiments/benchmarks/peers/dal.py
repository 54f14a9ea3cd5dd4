"""Scripted notes in DAL: C++ on all cores, with Sobol's points, a Brownian bridge and its compiled evaluator."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks.notes import AUTOCALL, COUPON_BARRIER, KNOCK_IN, YEAR, Note

#: Its regression lets a holder exercise for a positive amount. So a callable note is written from the issuer's side,
#: beside a deposit of this much.
_DEPOSIT = 2.0
#: Its best regression, of those tried, is cubic in the inverse prices, on the paths whose worst is above this level.
#: On the prices themselves, on the worst alone or on all paths, the note comes out 2e-3 to 6e-3 too dear.
_LOWEST_CALL, _TRAINING_SHARE = 0.75, 16
#: A local volatility is tabulated at these logs of a price over its spot, which crowd at the money.
_LOG_PRICES = 0.05 * np.sinh(np.linspace(-5.5, 4.5, 161))
_BUMP = 1e-4


class Setting(NamedTuple):
    """With a `smoothing`, the width over which levels are blurred, a run gives its adjoint Greeks too."""

    paths: int
    smoothing: float | None = None


@functools.cache
def _library() -> tuple[Any, Any]:
    """DAL, and today's date in it."""
    import dal

    dal.EvaluationDate_Set(today := dal.Date_(2025, 1, 1))
    return dal, today


def _script(note: Note, rate: float) -> list[str]:
    """The statements of each date."""
    ratios = [f"FIX(EQ[S{j}]) / {fixing}" for j, fixing in note.fixings.items()]
    level = f"MIN({', '.join(ratios)})" if len(ratios) > 1 else ratios[0]
    if note.kind == "basket":
        level = f"({' + '.join(ratios)}) / {len(ratios)}"
    observe = f"level = {level} cash = 0 IF level >= {COUPON_BARRIER} THEN cash = {note.coupon} END"
    redeem = f"{observe} IF level < {KNOCK_IN} THEN cash = cash + level ELSE cash = cash + 1 END"
    if note.kind != "callable":
        call = f"IF level >= {AUTOCALL} THEN note PAYS alive * (1 + cash) alive = 0 ELSE note PAYS alive * cash END"
        first, *rest = [f"{observe} {call}"] * (note.quarters - 1) + [f"{redeem} note PAYS alive * cash"]
        return [f"alive = 1 {first}", *rest]
    *deposits, last = (_DEPOSIT * math.exp(rate * day / YEAR) for day in note.days)
    inverses = " ".join(f"inverse{j} = {fixing} / FIX(EQ[S{j}])" for j, fixing in note.fixings.items())
    early = (
        f"{inverses} {observe} note PAYS -cash EXERCISE {each} - 1 - cash IF level > {_LOWEST_CALL}"
        for each in deposits
    )
    return [*early, f"{redeem} note PAYS {last} - cash"]


def local_volatility(smile: Any, log_moneyness: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Dupire's, from differences of the total implied variance (Gatheral, 2006, equation 1.10)."""

    def variance(k: np.ndarray, t: np.ndarray) -> np.ndarray:
        return np.asarray(smile.implied_vol(np.exp(k), t, 1.0)) ** 2 * t

    k, t = np.broadcast_arrays(log_moneyness, times)
    below, w, above = (variance(k + step, t) for step in (-_BUMP, 0, _BUMP))
    slope, curvature = (above - below) / (2 * _BUMP), (above - 2 * w + below) / _BUMP**2
    growth = (variance(k, t * (1 + _BUMP)) - variance(k, t * (1 - _BUMP))) / (2 * _BUMP * t)
    return np.sqrt(growth / ((1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + curvature / 2))


def flat_model(market: Any, note: Note) -> Any:
    """A Black–Scholes market, on the note's own assets."""
    (dal, _), own = _library(), list(note.fixings)
    fields = (np.asarray(each)[own].tolist() for each in (market.spot, market.vol, market.dividend))
    corr = dal.DoubleMatrix_(np.asarray(market.corr)[np.ix_(own, own)].tolist())
    return dal.CorrelatedBSModelData_New([f"EQ[S{j}]" for j in own], *fields, float(market.rate), corr)


def dupire_model(market: Any, note: Note, steps: int) -> Any:
    """A market's smiles as local volatilities, in so many Euler `steps` a quarter.

    Each step takes the volatility of its middle, which halves the bias of taking that of its start.
    """
    (dal, _), rate, names = _library(), float(market.rate), [f"S{j}" for j in range(market.assets)]
    ends = note.times(steps)
    starts = np.append(0, ends[:-1])
    middles, longest = (starts + ends) / 2, float(np.max(ends - starts)) * (1 + 1e-6)
    components = [dal.HybridDeterministicRateData_New("rate", "USD", rate)]
    for name, spot, dividend, smile in zip(
        names, market.spot.tolist(), market.dividend.tolist(), market.smiles, strict=True
    ):
        vols = local_volatility(smile, _LOG_PRICES[:, None] - (rate - dividend) * middles[None], middles[None])
        grid = (spot * np.exp(_LOG_PRICES)).tolist(), starts.tolist(), dal.DoubleMatrix_(vols.tolist())
        surface = dal.LocalVolSurfaceData_New(name, *grid)
        components.append(
            dal.HybridLocalVolEquityData_New(name, f"EQ[{name}]", "USD", name, spot, dividend, surface, longest)
        )
    corr = dal.HybridConstantCorrelationData_New("corr", names, dal.DoubleMatrix_(market.corr.tolist()))
    return dal.HybridModelData_New("market", "USD", components, corr)


def value(model: Any, rate: float, note: Note, setting: Setting) -> list[np.ndarray]:
    """The price and, from an adjoint run, the deltas and vegas of the note's assets. A smile's vega is NaN."""
    (dal, today), is_callable = _library(), note.kind == "callable"
    features = [f"VAR[inverse{j}]" for j in note.fixings] if is_callable else None
    product = dal.Product_New(
        [dal.Cell_(today.AddDays(day)) for day in note.days],
        _script(note, rate),
        settings=dal.ScriptProductSettings_(regression_features=features),
    )
    adjoint = {"enable_aad": True, "smooth": setting.smoothing} if setting.smoothing else {}
    training = setting.paths // _TRAINING_SHARE
    simulation = dal.MonteCarloSettings_(use_bb=True, compiled=True, lsmc_training_paths=training, **adjoint)
    found = dal.MonteCarlo_ValueWithSettings(product, model, setting.paths, simulation=simulation)
    sign, fields = -1 if is_callable else 1, ("spot", "vol") if adjoint else ()
    greeks = ([found.get(f"d_{field}:EQ[S{j}]", np.nan) for j in note.fixings] for field in fields)
    return [np.array([_DEPOSIT * is_callable + sign * found["PV"]]), *(sign * np.array(each) for each in greeks)]
