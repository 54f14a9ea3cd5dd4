"""Exact paths for a model with independent increments, from its sampler for each step."""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.conditions import Refusal
from ..._core.functions import TRACE_SIZE
from ..._core.parts import fingerprinted, is_users
from ..._core.pytree import replaced
from ...dynamics._base import Model
from ...dynamics._laws import Paths, Sampler

_DIGITS = 12  # Steps that agree to this many decimals share a sampler.


def for_kernels(sampler: Sampler) -> Sampler:
    return fingerprinted(sampler, {"__call__": lambda draw: draw(jnp.ones((draw.dimension, TRACE_SIZE)))})


class IndependentSteps(Paths):
    """Attributes:
    samplers: for each form that they take, those of all lengths of step, stacked.
    forms, places: which one each date takes.
    bends: what each step's drift lacks, (d, dates): a sampler starts today, and a curve's rates change.
    width: the most normals that one of them takes.
    moved: whether they have moved to other parameters, which may weight their draws.
    """

    samplers: tuple[Sampler, ...]
    forms: AnyArray
    places: AnyArray
    drifts: AnyArray
    width: int = eqx.field(static=True)
    moved: bool = eqx.field(static=True, default=False)

    _source: ClassVar[str] = "sampler"

    @classmethod
    def of(cls, model: Model, times: np.ndarray) -> "IndependentSteps":
        steps = np.diff(times, prepend=0)
        _, firsts, which = np.unique(steps.round(_DIGITS), return_index=True, return_inverse=True)
        samplers = [for_kernels(model.sampler(step).unweighted()) for step in steps[firsts]]
        groups: dict[tuple, list[Sampler]] = {}
        found = []
        for sampler in samplers:
            leaves, structure = jax.tree.flatten(sampler)
            form = structure, *map(np.shape, leaves)
            groups.setdefault(form, []).append(sampler)
            found.append((list(groups).index(form), len(groups[form]) - 1))
        for group in groups.values():
            _require_no_weights(group[0])
        stacks = tuple(jax.tree.map(lambda *leaves: np.stack(leaves), *group) for group in groups.values())
        variance = np.bincount(which) @ np.array([sampler.deviation for sampler in samplers]) ** 2
        forms, places = np.array(found)[which].T
        growth = np.log([np.asarray(model.forward(time)) / model.spot for time in (*times, *steps[firsts])])
        drifts = np.diff(growth[: len(times)], axis=0, prepend=0) - growth[len(times) :][which]
        width = max(each.dimension for each in samplers)
        return cls(np.sqrt(variance), np.zeros(0), stacks, forms, places, drifts.T, width)

    @property
    def dimension(self) -> int:
        return self.width

    def _moved(self, model: Model, times: Array) -> "IndependentSteps":
        """Each date gets a sampler of its own, in every form."""
        steps = jnp.diff(times, prepend=0.0)
        frozen = (
            jax.tree.map(lambda leaf: leaf[jnp.minimum(self.places, len(leaf) - 1)], each) for each in self.samplers
        )
        samplers = tuple(jax.vmap(model._sampler)(steps, stack) for stack in frozen)
        to_dates, in_steps = (jnp.log(jax.vmap(model.forward)(each) / model.spot[None]) for each in (times, steps))
        drifts = jnp.diff(to_dates, axis=0, prepend=0.0) - in_steps
        deviation = jnp.linalg.norm(samplers[0].deviation, axis=0)
        places = np.arange(len(times))
        return replaced(self, deviation=deviation, samplers=samplers, places=places, drifts=drifts.T, moved=True)

    def _weight(self, normals: Callable[[], Array]) -> Array:
        return jnp.prod(self._by_date(normals())[2], axis=0) if self.moved else jnp.ones(())

    def _by_date(self, normals: Array) -> tuple[Array, Array, Array]:
        branches = [functools.partial(_draw, stack) for stack in self.samplers]
        inputs = self.forms, self.places, normals.transpose(1, 0, 2)
        return jax.lax.map(lambda date: jax.lax.switch(date[0], branches, *date[1:]), inputs)

    def __call__(self, normals: Array, driver: Array) -> tuple[Array, Array]:
        dimension, dates, batch = normals.shape
        if len(self.samplers) == 1 and len(self.samplers[0].deviation) == 1:
            returns, common, _ = _draw(self.samplers[0], 0, normals.reshape(dimension, dates * batch))
            return returns.reshape(-1, dates, batch) + self.drifts[:, :, None], common.reshape(dates, batch)
        returns, common, _ = self._by_date(normals)
        return returns.transpose(1, 0, 2) + self.drifts[:, :, None], common


def _draw(stack: Sampler, place: AnyArray, normals: Array) -> tuple[Array, Array, Array]:
    sampler = jax.tree.map(lambda leaf: leaf[place], stack)
    returns, common, weight = sampler(normals[: sampler.dimension])
    return returns, jnp.broadcast_to(common, normals.shape[1:]), jnp.broadcast_to(weight, normals.shape[1:])


def _require_no_weights(sampler: Sampler) -> None:
    if is_users(type(sampler), "__call__"):
        normals = jnp.asarray(np.random.default_rng(0).standard_normal((sampler.dimension, TRACE_SIZE)))
        if np.any(np.asarray(sampler(normals)[2]) != 1):
            raise Refusal(f"{type(sampler).__name__} weights its draws, which paths cannot. Give it `unweighted`.")
