"""A sheet as a table that its author can check against the paper."""

from typing import Any

import numpy as np

from ..._core.arrays import AnyArray, to_host
from .._dates import UNAGED, day_text
from ._fields import SheetFields
from ._forms import Clause, Form, text_of
from ._terms import number_text

_LISTED = 3  # More dates are given by their count and their two ends.


def table_of(sheet: SheetFields) -> str:
    if (known := to_host(sheet)) is None:
        return f"{type(sheet).__name__}(traced)"
    kinds = [str(each) for each in known._sources]
    names = [
        f"{kind}[{kinds[:place].count(kind)}]" if kinds.count(kind) > 1 else kind for place, kind in enumerate(kinds)
    ]

    def text(form: Form) -> str:
        def leaf(kind: str, key: Any) -> str:
            return number_text(known._numbers[key]) if kind == "number" else names[key] if kind == "price" else key

        return text_of(form, leaf)

    def times(values: AnyArray) -> str:
        texts = (
            [f"{each:.4g}" for each in values] if known._anchor != UNAGED else list(map(day_text, known._days(values)))
        )
        return ", ".join(texts) if len(texts) <= _LISTED else f"{len(texts)} from {texts[0]} to {texts[-1]}"

    def row(number: int, clause: Clause) -> list[str]:
        dates = known.dates[list(clause.rows)]
        then = [f"{name} = {text(form)}" for name, form in clause.sets] + ["end"] * clause.end
        return [
            str(number),
            f"always {'' if clause.is_open else f'from {times(dates[:1])} '}until {times(dates[-1:])}"
            if clause.continuous
            else times(dates),
            " and ".join(
                [text(clause.when)] * (clause.when != 1) + [f"the {clause.choice} chooses"] * bool(clause.choice)
            ),
            "" if clause.pay is None else text(clause.pay),
            "; ".join(then),
            "" if clause.paid is None else times(np.ravel(known.paid[clause.paid])),
        ]

    rows = [["event", "dates", "when", "pay", "then", "paid"], *map(row, range(len(known._clauses)), known._clauses)]
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    lines = [
        "  ".join(column[line].ljust(max(map(len, column))) for column in columns).rstrip() for line in range(len(rows))
    ]
    for name, (source, fixings, weights) in zip(names, known._underlyings, strict=True):
        keys = [f"{key} " for key in source.keys] if source.by_label and fixings.ndim else [""] * fixings.size  # type: ignore[union-attr]
        listed = ", ".join(f"{key}{each:.10g}" for key, each in zip(keys, fixings.flat, strict=True))
        if source.kind != "asset" or fixings != 1:
            lines.append(
                f"{name}: fixings {listed}" + ("" if weights is None else f"; weights {np.round(weights, 6).tolist()}")
            )
    if start := [f"{name} = {text(form)}" for name, form in known._start if form != 0]:
        lines.append(f"state: {', '.join(start)}")
    if (spread := known.funding_spread) is not None:
        lines.append(f"funding spread: {number_text(getattr(spread, 'rates', spread))}")
    if known.unpaid is not None:
        lines.append(f"unpaid: {number_text(known.unpaid.amounts)} at {times(known.unpaid.times)}")
    if known._anchor not in (None, UNAGED):
        lines.append(f"in years from {day_text(known._anchor.day)}")  # type: ignore[union-attr]
    return "\n".join(lines)
