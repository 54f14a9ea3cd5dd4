"""The kernels of a survey. Each takes what the one before found on the device, so the host waits only once."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import AnyArray
from ..._core.kernels import kernel
from ...dynamics._base import Model
from ._comebacks import DEAD, Comebacks, comebacks
from ._factors import regular

FLOOR = 1e-7  # Every log price gets this much normal noise, so that a certain one still has a density.
FLAT = 1e-4  # The mean is the slope of the phase at this share of the frequency that defines the scale.

# Only speed rests on the rest: the survey makes a first guess, and the scheme measures that guess's error.
POINTS = 256  # On each ray.
_LADDER = np.geomspace(1e-4, 3e8, POINTS)  # Frequencies among which the scale is sought,
_CURVED = -0.1  # as the first at which log |φ| is below this.
RADII = np.geomspace(0.5, 1e7, POINTS)  # Frequencies in standard units, among which the bandwidth is sought.
_FIRST_GAP = 2.0  # φ is sought to come back from this frequency on.
_CURVATURE_STEP, _LEAST_EIGENVALUE = 0.05, 1e-4  # For the correlations.


def exponent(model: Model, maturity: Array, u: Array) -> Array:
    """log φ for `u` of shape (batch, d), with the noise."""
    return model.log_characteristic(u, maturity) - FLOOR**2 / 2 * jnp.sum(u.real**2, axis=1)


class Frame(NamedTuple):
    """The standard units y = (log return − mean) / scale.

    Attributes:
        probe: a low frequency, at which the curvature of log φ defines the scale.
        growth: log E[S_T / S_0].
    """

    probe: AnyArray
    mean: AnyArray
    scale: AnyArray
    growth: AnyArray


def mean_and_scale(probe: Array, curved: Array, flat: Array) -> tuple[Array, Array]:
    """From log φ on each axis: at its `probe`, and at `FLAT` times that."""
    return flat.imag / (FLAT * probe), jnp.sqrt(jnp.maximum(-2 * curved.real, 0)) / probe


def _on_rays(model: Model, maturity: Array, directions: AnyArray, radii: AnyArray, shift: AnyArray = 0.0) -> Array:
    """log φ (d, radii) along one direction for each asset."""
    points = radii[None, :, None] * directions[:, None] - 1j * shift
    return exponent(model, maturity, points.reshape(-1, model.assets)).reshape(model.assets, -1)


@kernel()
def find_frame(model: Model, maturity: Array) -> Frame:
    ladders = jnp.asarray(np.concatenate([_LADDER, FLAT * _LADDER]))
    curved, flat = jnp.split(_on_rays(model, maturity, np.eye(model.assets), ladders), 2, axis=1)
    rung = jnp.argmax(curved.real < _CURVED, axis=1)
    probe, chosen = ladders[rung], (np.arange(model.assets), rung)
    growth = jnp.log(model.forward(maturity) / model.spot)
    return Frame(probe, *mean_and_scale(probe, curved[chosen], flat[chosen]), growth)


@kernel()
def along_axes(model: Model, maturity: Array, frame: Frame, rows: Array, tilt: Array) -> Array:
    """log φ of y, (rows, d, radii), at each row of radii. With a `tilt` of 1, asset j is the numeraire on axis j."""
    axes = np.eye(model.assets)

    def row(radii: Array) -> Array:
        values = _on_rays(model, maturity, axes / frame.scale[None], radii, tilt * axes[:, None])
        values -= 1j * (frame.mean / frame.scale)[:, None] * radii[None] + tilt * frame.growth[:, None]
        return jnp.where(jnp.isfinite(values), values, DEAD)

    return jax.lax.map(row, rows)


@kernel()
def along_ridges(model: Model, maturity: Array, scale: Array) -> tuple[Array, Array]:
    """Correlations from the curvature of log φ near 0, and log |φ| where the other assets offset each one.

    Correlation stretches φ in those directions. The matrix only guides the order of the assets and the sampling.
    """
    axes = jnp.diag(_CURVATURE_STEP / scale).astype(complex)

    def curvatures(own: Array) -> Array:
        plus, minus = exponent(model, maturity, own[None] + jnp.concatenate([axes, -axes])).real.reshape(2, -1)
        return (minus - plus) / (2 * _CURVATURE_STEP**2)

    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(jax.lax.map(curvatures, axes)))
    matrix = (vectors * jnp.maximum(values, _LEAST_EIGENVALUE)[None]) @ vectors.T
    deviation = jnp.sqrt(matrix.diagonal())
    inverse = (vectors / jnp.maximum(values, _LEAST_EIGENVALUE)[None]) @ vectors.T * jnp.outer(deviation, deviation)
    ridge = _on_rays(model, maturity, inverse / inverse.diagonal()[:, None] / scale[None], RADII)
    return regular(matrix / jnp.outer(deviation, deviation)), jnp.where(jnp.isfinite(ridge), ridge.real, DEAD)


@kernel()
def find_comebacks(model: Model, maturity: Array, scale: Array) -> Comebacks:
    return comebacks(functools.partial(exponent, model, maturity), scale, jnp.full(len(scale), _FIRST_GAP))
