"""Which calls a backward sweep makes, and what each one reads.

The states are cut into blocks of one width, and a call works out one block on one date from the few blocks that it
moves to. So no kernel knows how many states there are, and those that cannot be reached on a date cost nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import AnyArray, held, namespace, rows_at
from ...payoffs._schedule import Schedule

#: Only speed rests on these. The widest block on one axis and on two; on more, each state is a block.
_WIDEST = {1: 16, 2: 4}
_FEWEST_REGIONS = 4  # A kernel has room for at least this many. On three axes or more it reads half as many blocks.

#: For one step, the blocks at its start, each with the blocks at its end that it reads.
Links = dict[int, list[int]]


class Blocks(NamedTuple):
    """The shape of a kernel: the states in a block, the blocks that a call reads, and the regions."""

    width: int
    inputs: int
    regions: int

    @classmethod
    def whole(cls, schedule: Schedule) -> "Blocks":
        return cls(len(schedule.start), 1, schedule.early[0] if schedule.needs_nodes else schedule.lower.shape[1])  # type: ignore[index]

    @classmethod
    def padded(cls, schedule: Schedule, links: list[Links]) -> "Blocks":
        """One of few shapes."""
        inputs = _power_of_two(max(len(sources) for step in links for sources in step.values()))
        if schedule.needs_nodes:  # Each region costs too much to keep one spare.
            return cls(width_of(schedule), inputs, cls.whole(schedule).regions)
        regions = max(_power_of_two(schedule.lower.shape[1]), _FEWEST_REGIONS)
        if schedule.lower.shape[2] not in _WIDEST:
            inputs, regions = max(inputs, regions // 2), max(regions, 2 * inputs)
        return cls(width_of(schedule), inputs, regions)


def width_of(schedule: Schedule) -> int:
    return min(_power_of_two(len(schedule.start)), _WIDEST.get(schedule.lower.shape[2], 1))


def _power_of_two(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def links_of(schedule: Schedule, start: np.ndarray, rows: np.ndarray) -> list[Links]:
    """On the host, for the steps to these `rows`. The last one reads the terminal payoff, as block 0.

    A schedule that needs the nodes has a terminal value for each block instead, with the last date's cash in it.

    Without a right every state is kept, since a weight of 0 may have a derivative.
    """
    width, states = width_of(schedule), len(schedule.start)
    if states <= width:
        return [{0: [0]}] * len(rows)
    source, target = np.array([move[:2] for move in schedule.moves]).T
    reached, gains, found = (start != 0) | (schedule.right is None), np.asarray(held(schedule.gains)), []
    reached[0] |= not reached.any()
    for row in rows:
        used = reached[source] & ((gains[row] != 0) | (schedule.right is None))
        links: Links = {block: [] for block in np.unique(np.flatnonzero(reached) // width).tolist()}
        for pair in np.unique(source[used] // width * states + target[used] // width).tolist():
            links[pair // states].append(pair % states)
        found.append(links)
        reached = np.isin(np.arange(states), target[used])
    return [*found[:-1], {block: [block * schedule.needs_nodes] for block in found[-1]}]


def gathered(
    schedule: Schedule,
    blocks: Blocks,
    rows: AnyArray,
    is_last: AnyArray,
    own: np.ndarray,
    read: np.ndarray,
    further: AnyArray,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """For each call, the moves (regions + 1, width, inputs·width) and the cash (width, regions + 1) of its row.

    Any `further` amounts are taken as the cash is, with their own last axis.

    `own` (calls,) and `read` (calls, inputs) are its blocks, with −1 for none. On the last date the moves lead to the
    terminal payoff, as the first state of the first block.
    """
    (count, moves), states, regions = schedule.gains.shape, len(schedule.start), schedule.lower.shape[1]

    def states_in(numbers: np.ndarray) -> np.ndarray:
        found = numbers[..., None] * blocks.width + np.arange(blocks.width)
        return np.where((found < 0) | (found >= states), states, found).reshape(len(numbers), -1)

    def padded(amounts: AnyArray, axes: tuple[int, int] = (-1, -2)) -> AnyArray:
        """With a further state and a further region, both of zeros."""
        for axis in axes:
            zeros = np.zeros([1 if each == axis % amounts.ndim else size for each, size in enumerate(amounts.shape)])
            amounts = namespace(amounts).concatenate([amounts, zeros], axis=axis)
        return amounts

    sources, targets = states_in(own), states_in(read)
    places = np.array([*range(min(regions, blocks.regions)), *[regions + 1] * (blocks.regions - regions), regions])
    table = np.pad(schedule._move_numbers(), (0, 1), constant_values=moves)
    numbers = table[places[None, :, None, None], sources[:, None, :, None], targets[:, None, None]]
    gains = namespace(schedule.gains).concatenate([schedule.gains, np.zeros((count, 1))], axis=1)
    usual = rows_at(gains.reshape(-1), rows[:, None, None, None] * (moves + 1) + numbers)

    final = padded(terminal_amounts(schedule))[sources[:, None], places[None, :, None]]
    final = final[..., None] * (np.arange(targets.shape[1]) == 0)[None, None, None]
    cash = np.zeros((count, states, regions + 1)) if schedule.cash is None else schedule.cash.amounts
    numbers = (rows[:, None, None] * (states + 1) + sources[:, :, None]) * (regions + 2) + places[None, None]
    xp = namespace(is_last, usual, final)
    cash = rows_at(padded(cash).reshape(-1), numbers)
    if further is not None:
        each = padded(further, (1, 2))
        is_early = 1.0 - is_last[:, None, None]
        further = rows_at(each.reshape(math.prod(each.shape[:3]), each.shape[3]), numbers) * is_early[..., None]
        is_own = (sources[:, :, None] == targets[:, None])[:, None] & (places == regions)[None, :, None, None]
        cash, final = cash * is_early, 1.0 * is_own
    return xp.where(is_last[:, None, None, None], final, usual), cash, further


def terminal_amounts(schedule: Schedule) -> AnyArray:
    ending, amounts = schedule.ending, np.zeros((len(schedule.start), schedule.lower.shape[1] + 1))
    if ending is not None and ending.amounts is None:
        amounts[0, 0 if ending.sides else -1] = 1
    return amounts if ending is None or ending.amounts is None else ending.amounts
