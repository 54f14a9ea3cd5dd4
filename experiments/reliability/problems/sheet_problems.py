"""Seeded random term sheets from the whole grammar, on stocks with discrete dividends."""

from typing import Any, NamedTuple

import numpy as np

import jaxtt
from experiments.reliability.oracles.oracles import Array
from experiments.reliability.oracles.sheet_oracles import Script, Step, Stocks, on_grids, on_paths
from experiments.reliability.problems.problems import between

_MOST_DATES = {1: 12, 2: 6}  # By the number of assets, and else 4. The oracles' work sets them.


class SheetProblem(NamedTuple):
    script: Script
    stocks: Stocks
    rtol: float

    @property
    def has_grid(self) -> bool:
        return self.script.is_finite and len(self.stocks.spot) <= 2

    def reference(self, repeats: int = 1) -> tuple[float, float]:
        return on_grids(self.script, self.stocks) if self.has_grid else on_paths(self.script, self.stocks, repeats)

    def model(self) -> jaxtt.BlackScholes:
        spot, vol, corr, rate, repo, dividends = self.stocks
        entries = []
        for asset, own in enumerate(repo):
            times, cash, shares = np.reshape([each[1:] for each in dividends if each[0] == asset], (-1, 3)).T
            entries.append(jaxtt.Dividends(times, cash if cash.any() else 0, shares, repo=own) if len(times) else own)
        return jaxtt.BlackScholes(spot, vol, corr, rate, entries)

    def sheet(self) -> jaxtt.TermSheet:
        def event(step: Step) -> jaxtt.Event:
            names = {name: getattr(jaxtt.terms, name) for name in jaxtt.terms.__all__}
            names |= {"F": self.script.fixings} | (step.each or {})
            when, pay = eval(step.when, names), eval(step.pay, names)
            sets = {name: eval(text, names) for name, text in (step.set or {}).items()}
            dates = jaxtt.Continuous(*step.dates[::-1]) if step.barrier else step.dates
            return jaxtt.Event(dates, when, pay, sets, step.end, step.choice, step.paid)

        return jaxtt.TermSheet(list(map(event, self.script.steps)), self.script.state, self.script.funding_spread)


class _Writer:
    """Draws the texts of one script. Most of them name one underlying, as a real sheet's do."""

    def __init__(self, rng: np.random.Generator, fixings: Array, dates: Array, width: float) -> None:
        self.rng, self.fixings, self.dates, self.width = rng, fixings, dates, width
        self.main = self._any_underlying()
        self.state: dict[str, float] = {}

    def one_of(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def _any_underlying(self) -> str:
        assets, j = len(self.fixings), self.rng.integers(len(self.fixings))
        weights = np.round(self.rng.dirichlet(np.full(assets, 3)), 3).tolist()
        ranked = f"nth_best(F, {min(2, assets)})"
        return self.one_of(
            *["worst(F)"] * 3, "best(F)", ranked, "basket(F)", f"basket(F, {weights})", f"asset({j}, F[{j}])"
        )

    def underlying(self) -> str:
        return self.main if self.rng.random() < 0.8 else self._any_underlying()

    def level(self, score: float) -> str:
        return f"{np.exp(self.width * (score + 0.3 * self.rng.normal())):.2f}"

    def some(self, dates: Array) -> Array:
        """A run of them."""
        return dates[self.rng.integers(len(dates)) :] if self.rng.random() < 0.5 else dates

    def condition(self, score: float, above: bool, level: str = "") -> str:
        text = f"{self.underlying()} {self.one_of(*(('>=', '>') if above else ('<', '<=')))} "
        text += level or self.level(score)
        other = f"{self._any_underlying()} >= {self.level(score + 0.5)}"
        if len(self.fixings) > 1 and self.rng.random() < 0.3:
            other = f"asset(0, F[0]) - asset(1, F[1]) > {0.3 * self.width * self.rng.normal():.2f}"
        return self.one_of(*[text] * 6, f"({text}) | ({other})", f"({text}) & ~({other})" if not above else text)

    def lag(self, dates: Array) -> Array | None:
        return dates + self.rng.integers(1, 40) / 365 if self.rng.random() < 0.3 else None

    def coupons(self) -> list[Step]:
        dates, kind = self.some(self.dates), self.one_of("plain", "plain", "count", "sum", "target", "price")
        each = {"c": np.round(self.rng.uniform(0.01, 0.06, len(dates)), 3)}
        when, amount = self.condition(-0.7, True), self.one_of("0.03", "c")
        if kind == "plain":
            return [Step(dates, when, amount, paid=self.lag(dates), each=each)]
        if kind == "price":
            level = self.underlying()
            pay = self.one_of(
                f"0.2 * maximum({level} - {self.level(0)}, 0)", f"0.1 * ({level} - 1)", f"0.04 * ({when})"
            )
            return [Step(dates, self.one_of("True", when), pay, paid=self.lag(dates))]
        if kind == "target":
            full = f"state('paid') >= {self.rng.integers(1, min(len(dates), 4) + 1)}"
            return [
                Step(dates, when, amount, {"paid": "state('paid') + 1"}, each=each),
                Step(dates, full, "1", end=True),
            ]
        self.state |= {"owed": self.one_of(1, 2) if kind == "count" else 0.05} if self.rng.random() < 0.4 else {}
        pay, more = (
            (f"{amount} * (1 + state('owed'))", "1") if kind == "count" else (f"{amount} + state('owed')", amount)
        )
        return [
            Step(dates, when, pay, {"owed": "0"}, paid=self.lag(dates), each=each),
            Step(dates, f"~({when})", set={"owed": f"state('owed') + {more}"}, each=each),
        ]

    def call(self) -> Step:
        dates = self.some(self.dates[:-1])
        each = {"L": np.round(np.exp(self.width * np.linspace(0.3, -0.4, len(dates))), 2)}
        when = self.condition(0.2, True, self.one_of("", "L"))
        pay = self.one_of("1", "1.04", f"maximum(1.02, {self.underlying()})")
        return Step(dates, when, pay, end=True, paid=self.lag(dates), each=each)

    def choice(self) -> Step:
        dates, level = self.some(self.dates[: self.one_of(-1, -1, None)]), self.underlying()
        return self.one_of(
            Step(dates, pay="1", end=True, choice="issuer", paid=self.lag(dates)),
            Step(dates, self.condition(-0.3, True), "1.01", end=True, choice="issuer"),
            Step(
                dates, pay=self.one_of("0.93", f"0.95 * {level}", f"maximum(0.9, {level})"), end=True, choice="holder"
            ),
            Step(dates, "state('hit') < 1", "0.04", {"hit": "1"}, choice="holder"),
        )

    def watch(self, style: str) -> Step:
        last = self.dates[-1]
        if style != "continuous":
            count = self.one_of(3, 12, 150) if len(self.fixings) == 1 and style == "plain" else self.one_of(3, 8)
            dates = self.one_of(self.dates, last * np.arange(1, count + 1) / count)
            return Step(dates, self.condition(-1, False), set={"hit": "1"})
        asset, side = int(self.rng.integers(len(self.fixings))), self.one_of(-1, -1, 1)
        level, ends = (
            float(self.level(1.2 * side)),
            np.array(self.one_of([0, last], [0, last], [0.3 * last, 0.8 * last])),
        )
        when = f"asset({asset}, F[{asset}]) {'<' if side < 0 else '>='} {level}"
        watch = Step(ends, when, set={"hit": "1"}, barrier=(asset, level * self.fixings[asset], side))
        return self.one_of(watch, watch._replace(pay="0.8", end=True, paid=np.array([last])))

    def redemption(self, has_low: bool) -> list[Step]:
        last, level, strike = self.dates[-1:], self.underlying(), self.level(-0.4)
        if has_low:
            pay = self.one_of(f"1 + maximum({level} / state('low') - 1.2, 0)", f"1 - 0.3 * (state('low') < {strike})")
            return [Step(last, pay=pay + " - 0.1 * state('hit')")]
        pay = self.one_of(
            f"1 - state('hit') * maximum(1 - {level}, 0)",
            f"minimum({level} / {strike}, 1) - 0.1 * state('hit')",
            f"{level} + 2 * (1 - state('hit')) * maximum(1 - {level}, 0)",
            f"1 + minimum(1.5 * maximum({level} - 1, 0), 0.4) - (state('hit') > 0) * maximum({strike} - {level}, 0)",
            f"1 - state('hit') * abs({level} - 1) / 2",
            f"1 - 0.2 * state('hit') * {level}",
        )
        return [Step(last, self.condition(-1, False), level, end=True)] * self.one_of(0, 1) + [
            Step(last, pay=pay, paid=self.lag(last))
        ]


def _stocks(rng: np.random.Generator, assets: int, dates: Array) -> Stocks:
    spot, loadings = between(rng, 3, 5000, assets), rng.uniform(-0.3, 0.9, assets)
    dividends = []
    for asset in np.flatnonzero(rng.random(assets) < 0.6):
        times = np.round(rng.uniform(0.03, 1.1, rng.integers(1, 4)) * dates[-1], 2) + 0.005
        times = np.unique(np.where(rng.random(len(times)) < 0.2, rng.choice(dates[dates > 0]), times))
        cash, share = ((0.04, 0), (0.04, 0), (0, 0.04), (0.02, 0.02))[rng.integers(4)]
        dividends += [(int(asset), time, cash * spot[asset] * rng.random(), share * rng.random()) for time in times]
    corr = np.where(np.eye(assets), 1, np.outer(loadings, loadings))
    return Stocks(
        spot, rng.uniform(0.12, 0.45, assets), corr, rng.uniform(-0.01, 0.07), rng.uniform(0, 0.03, assets), dividends
    )


def _draw(rng: np.random.Generator) -> SheetProblem:
    assets = int(rng.choice([1, 2, 3, 5], p=[0.3, 0.45, 0.17, 0.08]))
    count = int(rng.integers(2, _MOST_DATES.get(assets, 4) + 1))
    dates = np.arange(1, count + 1) * round(between(rng, 0.5, 4) / count, 3)
    dates = np.round(dates - dates[0] * rng.choice([0, 0.7, 1], p=[0.7, 0.2, 0.1]), 6)  # In mid-life, or on a date.
    stocks = _stocks(rng, assets, dates)
    width = stocks.vol.mean() * dates[-1] ** 0.5
    write = _Writer(rng, stocks.spot * np.exp(0.3 * width * rng.normal(size=assets)), dates, width)
    style = write.one_of(*["plain"] * 3, *["choice"] * 3 * (assets <= 2), "continuous", "lookback")

    early = [write.coupons(), *[[write.call()]] * write.one_of(0, 1), [write.watch(style)]]
    early += [[write.choice()] for _ in range(write.one_of(1, 1, 2) * (style == "choice"))]
    if style == "lookback":
        write.state["low"] = 1.0
        early.append([Step(write.some(dates), set={"low": f"minimum(state('low'), {write.underlying()})"})])
    steps = [step for number in rng.permutation(len(early)) for step in early[number]]
    script = Script(steps + write.redemption(style == "lookback"), write.fixings, write.state, write.one_of(0, 0, 0.01))
    problem = SheetProblem(script, stocks, 2e-3)
    return problem._replace(rtol=write.one_of(1e-3, 1e-4, 1e-4)) if problem.has_grid else problem


def draw_sheet(seed: int) -> SheetProblem:
    """A script with an event that can never happen is drawn again."""
    rng = np.random.default_rng([seed, 8])
    while True:
        try:
            (problem := _draw(rng)).sheet()
            return problem
        except ValueError as error:
            if "can never happen" not in str(error):
                raise
