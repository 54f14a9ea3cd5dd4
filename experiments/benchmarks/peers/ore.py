"""A scripted worst-of note in the Open Source Risk Engine, whose trade, market and settings are XML."""

import datetime
import itertools
import math
import tempfile
from typing import Any

from experiments.benchmarks.notes import AUTOCALL, COUPON_BARRIER, KNOCK_IN, Note

_TODAY = datetime.date(2025, 1, 2)
_CURVE, _LAST = "USD-FLAT", "10Y"
_SCRIPT = """
NUMBER d, j, level, alive;
alive = 1;
FOR d IN (1, SIZE(Dates), 1) DO
  level = Assets[1](Dates[d]) / Fixings[1];
  FOR j IN (2, SIZE(Assets), 1) DO level = min(level, Assets[j](Dates[d]) / Fixings[j]); END;
  IF level >= CouponBarrier THEN Value = Value + PAY(alive * Coupon, Dates[d], Dates[d], Money); END;
  IF d == SIZE(Dates) THEN
    IF level >= KnockIn THEN level = 1; END;
    Value = Value + PAY(alive * level, Dates[d], Dates[d], Money);
  ELSE
    IF level >= Autocall THEN Value = Value + PAY(alive, Dates[d], Dates[d], Money); alive = 0; END;
  END;
END;
"""


def _xml(tag: str, *children: Any, attribute: str = "", **fields: Any) -> str:
    inner = [*(_xml(name, value) for name, value in fields.items()), *map(str, children)]
    return f"<{tag}{attribute and ' ' + attribute}>{''.join(inner)}</{tag}>"


def _portfolio(note: Note) -> str:
    def values(items: Any) -> str:
        return "".join(_xml("Value", each) for each in items)

    dates = (_xml("Date", _TODAY + datetime.timedelta(days)) for days in note.days)
    numbers = {"Coupon": note.coupon, "CouponBarrier": COUPON_BARRIER, "KnockIn": KNOCK_IN, "Autocall": AUTOCALL}
    data = [
        _xml("Event", Name="Dates", ScheduleData=_xml("Dates", Dates="".join(dates))),
        _xml("Index", Name="Assets", Values=values(f"EQ-S{j}" for j in note.fixings)),
        _xml("Number", Name="Fixings", Values=values(note.fixings.values())),
        _xml("Currency", Name="Money", Value="USD"),
        *(_xml("Number", Name=name, Value=value) for name, value in numbers.items()),
    ]
    terms = _xml("Script", Code=f"<![CDATA[{_SCRIPT}]]>", NPV="Value") + _xml("Data", *data)
    envelope = _xml("CounterParty", "desk")
    trade = _xml("Trade", attribute='id="note"', TradeType="ScriptedTrade", Envelope=envelope, ScriptedTradeData=terms)
    return _xml("Portfolio", trade)


def _engine(paths: int) -> str:
    def parameters(**values: Any) -> str:
        return "".join(_xml("Parameter", value, attribute=f'name="{name}"') for name, value in values.items())

    model = parameters(
        Model="BlackScholes", BaseCcy="USD", EnforceBaseCcy="false", FullDynamicFx="false", GridCoarsening=""
    )
    engine = parameters(
        Engine="MC",
        Samples=paths,
        SequenceType="SobolBrownianBridge",
        TimeStepsPerYear=0,
        RegressionOrder=2,
        Interactive="false",
        BootstrapTolerance=0.1,
    )
    fields = {"Model": "Generic", "ModelParameters": model, "Engine": "Generic", "EngineParameters": engine}
    return _xml("PricingEngines", _xml("Product", attribute='type="ScriptedTrade"', **fields))


def _market(market: Any) -> tuple[str, str, list[str]]:
    """The curves' definitions, the list of those to build, and the quotes."""
    zero = f"ZERO/RATE/USD/{_CURVE}/A365/{_LAST}"
    quotes = {zero: float(market.rate)}
    segment = _xml("Direct", Type="Zero", Quotes=_xml("Quote", zero), Conventions="ZERO")
    rates = _xml("YieldCurve", CurveId=_CURVE, CurveDescription="", Currency="USD", DiscountCurve="", Segments=segment)
    curves: dict[str, list[str]] = {"EquityCurves": [], "EquityVolatilities": [], "Correlations": []}
    built: dict[str, list[str]] = {name: [] for name in curves}

    def add(group: str, tag: str, name: str, key: str, spec: str, **fields: Any) -> None:
        curves[group].append(_xml(tag, CurveId=name, CurveDescription="", **fields))
        built[group].append(_xml(tag, f"{spec}/{name}", attribute=f'name="{key}"'))

    for j in range(market.assets):
        name = f"S{j}"
        spot, dividend = f"EQUITY/PRICE/{name}/USD", f"EQUITY_DIVIDEND/RATE/{name}/USD/{_LAST}"
        vol = f"EQUITY_OPTION/RATE_LNVOL/{name}/USD/{_LAST}/ATMF"
        quotes |= {spot: float(market.spot[j]), dividend: float(market.dividend[j]), vol: float(market.vol[j])}
        common = {"Currency": "USD", "DayCounter": "A365"}
        forward = {"ForecastingCurve": _CURVE, "Type": "DividendYield", "SpotQuote": spot}
        add(
            "EquityCurves", "EquityCurve", name, name, "Equity/USD", Quotes=_xml("Quote", dividend), **forward, **common
        )
        surface = {"Dimension": "ATM", "Expiries": _LAST}
        add("EquityVolatilities", "EquityVolatility", name, name, "EquityVolatility/USD", **surface, **common)
    for i, j in itertools.combinations(range(market.assets), 2):
        one, two = f"EQ-S{i}", f"EQ-S{j}"
        quotes[f"CORRELATION/RATE/{one}/{two}/{_LAST}/ATM"] = float(market.corr[i, j])
        fields = {"CorrelationType": "Generic", "Index1": one, "Index2": two, "Currency": "USD"}
        fields |= {"Dimension": "Constant", "QuoteType": "Rate", "Extrapolation": "true", "OptionTenors": _LAST}
        fields |= {"DayCounter": "A365", "Calendar": "NullCalendar", "BusinessDayConvention": "Unadjusted"}
        add("Correlations", "Correlation", f"S{i}-S{j}", f"{one}&amp;{two}", "Correlation", **fields)
    definitions = _xml("CurveConfiguration", YieldCurves=rates, **{k: "".join(v) for k, v in curves.items()})
    built["DiscountingCurves"] = [_xml("DiscountingCurve", f"Yield/USD/{_CURVE}", attribute='currency="USD"')]
    lists = (_xml(group, *each, attribute='id="default"') for group, each in built.items())
    return definitions, _xml("TodaysMarket", *lists), [f"{_TODAY} {name} {value}" for name, value in quotes.items()]


def price(market: Any, note: Note, paths: int) -> float:
    """By Sobol's points with a Brownian bridge, in one step from each date to the next."""
    import ORE

    definitions, built, quotes = _market(market)
    inputs = ORE.InputParameters()
    inputs.setAsOfDate(str(_TODAY))
    inputs.setBaseCurrency("USD")
    convention = {"TenorBased": "true", "DayCounter": "A365", "Compounding": "Continuous"}
    inputs.setConventions(_xml("Conventions", _xml("Zero", Id="ZERO", **convention, TenorCalendar="NullCalendar")))
    inputs.setCurveConfigs(definitions)
    inputs.setTodaysMarketParams(built)
    inputs.setPricingEngine(_engine(paths))
    inputs.setPortfolio(_portfolio(note))
    inputs.setEntireMarket(True)
    inputs.insertAnalytic("NPV")
    with tempfile.TemporaryDirectory() as folder:
        inputs.setResultsPath(folder)
        app = ORE.OREApp(inputs, f"{folder}/log.txt", 3)
        app.run(ORE.StrVector(quotes), ORE.StrVector())
    report = app.getReport("npv")
    (value,) = report.dataAsReal([report.header(j) for j in range(report.columns())].index("NPV"))
    if not (math.isfinite(value) and 0 < value < 2):
        raise RuntimeError(f"ORE gave {value}: {app.getErrors()}")
    return value
