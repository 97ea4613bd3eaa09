"""A map of each coordinate by itself, which removes skew and evens out tails.

    y = offset + width · sinh(skew + tail · asinh u)    (Jones and Pewsey, 2009)

Arrays have axes (coordinate, point), or (coordinate, weight, point).
"""

from prlmc_jax.runtime.arrays import Array, namespace

OFFSET, LOG_WIDTH, SKEW, LOG_TAIL = range(4)
NUM_WEIGHTS = 4


def standardising(y: Array) -> Array:
    """The weights of affine maps under which u has no mean and a unit sd."""
    xp, mean = namespace(y), y.mean(axis=1)
    return xp.stack([mean, xp.log(y.std(axis=1)), 0 * mean, 0 * mean], axis=1)


def position(weights: Array, u: Array) -> Array:
    xp, (offset, log_width, skew, log_tail) = namespace(u), weights.T[..., None]
    return offset + xp.exp(log_width) * _sinh(skew + xp.exp(log_tail) * _asinh(u))


class Pullback:
    """`u` and the `gradient` by it, from y and the gradient by y; and their derivatives."""

    def __init__(self, weights: Array, y: Array, gradient: Array) -> None:
        xp, (offset, log_width, skew, log_tail) = namespace(y), weights.T[..., None]
        self._width, self._tail = xp.exp(log_width), xp.exp(log_tail)
        z = self._z = (y - offset) / self._width
        self._angle = (_asinh(z) - skew) / self._tail
        u = self.u = _sinh(self._angle)
        self._over_z, self._over_u = 1 / (1 + z * z), 1 / (1 + u * u)
        self._rate = self._tail * xp.sqrt(self._over_u / self._over_z)  # dz/du
        self._force = gradient * self._width
        self.slope = self._width * self._rate
        self._inner = self._rate * (self._force - z * self._over_z)
        self.gradient = self._inner + u * self._over_u

    def responses(self) -> Array:
        """The derivatives of `u` by the weights."""
        xp = namespace(self.u)
        by_skew = -1 / (self._tail * xp.sqrt(self._over_u))
        by_tail = by_skew * self._tail * self._angle
        return xp.stack([-1 / self.slope, -self._z / self._rate, by_skew, by_tail], axis=1)

    def backwards(self, by_u: Array, by_gradient: Array) -> tuple[Array, Array, Array]:
        """A loss's gradients by the weights, by y and by y's gradient, from those by the two."""
        xp, u, z, over_u, over_z = namespace(self.u), self.u, self._z, self._over_u, self._over_z
        by_u = by_u + by_gradient * over_u * (2 * over_u - 1 - u * self._inner)
        by_angle, by_force = by_u / xp.sqrt(over_u), by_gradient * self._rate
        by_log_rate = by_gradient * self._inner
        by_z = by_u / self._rate + over_z * (z * by_log_rate - by_force * (2 * over_z - 1))
        by_y, by_log_width = by_z / self._width, by_force * self._force - z * by_z
        parts = -by_y, by_log_width, -by_angle / self._tail, by_log_rate - by_angle * self._angle
        return xp.stack([part.sum(axis=1) for part in parts], 1), by_y, by_force * self._width


# The libraries' own take far longer, to keep a relative accuracy near zero that is not needed.
def _sinh(x: Array) -> Array:
    grown = namespace(x).exp(x)
    return (grown - 1 / grown) / 2


def _asinh(x: Array) -> Array:
    xp = namespace(x)
    return xp.copysign(xp.log(xp.abs(x) + xp.sqrt(1 + x * x)), x)
