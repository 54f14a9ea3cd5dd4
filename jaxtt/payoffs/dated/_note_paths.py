"""What becomes of a note on each path: exactly, or averaged over a move that all assets share."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.loops import running, scan
from ..._core.normal import normal_cdf
from .._level import score
from ._note_terms import NoteTerms


class Fate(NamedTuple):
    """Chances and mean amounts, (dates, batch) or (batch,).

    Attributes:
        called: on each date.
        coupons: paid on each date.
        knocked: that it is never called, and is knocked in.
        lost: the same, with the worst performance below the strike.
        recovered: the mean of performance / strike on those paths, and of 0 on the others.
    """

    called: Array
    coupons: Array
    knocked: Array
    lost: Array
    recovered: Array


def margins(note: NoteTerms, log_paths: Array) -> Array:
    """By how much the log prices are above each date's call, then its coupon's barrier, then each knock-in level."""
    count, logs = len(note.dates), log_paths - note._log_fixings(log_paths.shape[1])[None, :, None]
    worst, watched = logs[:count].min(axis=1), logs[count:] if note._watched else logs[count - 1 : count]
    own = [worst - jnp.reshape(note._threshold(level), (-1, 1)) for level in (note.autocall, note.coupon_barrier)]
    return jnp.concatenate(
        [*own, jnp.min(watched - jnp.reshape(note._threshold(note._knock_in_level), (1, -1, 1)), axis=1)]
    )


def fate(note: NoteTerms, log_paths: Array, loadings: Array, offsets: Array | None = None) -> Fate:
    """With `loadings` of zero, all chances are 0 or 1. Any `offsets` add to the `margins`.

    The worst performance rises with the common normal Z, so each event is that Z lies in an interval. In terms of
    the uniform Φ(Z), its chance is that interval's length.
    """
    count, above = len(note.dates), margins(note, log_paths) + (0 if offsets is None else offsets)
    worst = jnp.min(log_paths[count - 1] - note._log_fixings(log_paths.shape[1])[:, None], axis=0)
    own, loading = loadings[:count], loadings[count - 1]

    # Each score is the Z from which a level is reached.
    uncalled = running(jnp.minimum, score(-above[:count], own))
    after = normal_cdf(uncalled)
    before = jnp.concatenate([jnp.ones_like(after[:1]), after[:-1]])
    coupons = _coupons(note, before, normal_cdf(score(-above[count : 2 * count], own)))

    knocked = uncalled[-1]
    if not note.knocked_in:
        safe = score(-above[2 * count :], loadings[count:] if note._watched else own[-1:])
        knocked = jnp.minimum(knocked, safe.max(axis=0))
    lost = jnp.minimum(knocked, score(note._threshold(note.strike) - worst, loading))
    recovered = jnp.exp(worst + loading**2 / 2) * normal_cdf(lost - loading) / note.strike
    return Fate(before - after, coupons, normal_cdf(knocked), normal_cdf(lost), recovered)


def _coupons(note: NoteTerms, alive: Array, missed: Array) -> Array:
    """The note is alive on a date below the uniform `alive`, and misses that date's coupon below `missed`."""
    amounts = note._each(note.coupon)
    if not note.memory:
        return amounts[:, None] * jnp.maximum(alive - missed, 0)
    amounts, places = amounts.at[0].add(note.missed_coupons), np.arange(len(amounts))

    def pay(owed: Array, date: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Each coupon so far is still `owed` below this uniform."""
        place, alive, missed = date
        owed = jnp.where((places == place)[:, None], 1.0, owed)
        paid = amounts @ jnp.maximum(jnp.minimum(owed, alive[None]) - missed[None], 0)
        return jnp.minimum(owed, missed[None]), paid

    return scan(pay, jnp.zeros_like(alive), (places, alive, missed))[1]
