"""What rounding left of a zero, such as cos(pi / 2). Scaling would make a constraint of it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._algebra.factors import Layout, by_block
from .._algebra.matrix import Matrix, diagonal
from .._algebra.types import Floats
from .._algebra.vectors import max_norm, tiny
from .._model.data import Data
from .._runtime.control import steady

_TINY = 1e-14  # about 50 rounding errors of a sum of ones
SMALL = 1e-11  # wider, for an entry that is only left out of the scaling and so may be misjudged
_RESIDUE = 1e-13  # of the largest entry beside it
_NEGLIGIBLE = 1e-7  # of the least that is not tiny; widely spread units leave no such gap


def without_rows_of_noise(data: Data) -> Data:
    """Those whose entries, that of b too, are all tiny, and all negligible in their columns.

    A block is scaled as one, so a row beside one that is not noise does no harm, and is kept.
    """
    P, _, A, b, cones, _ = jax.lax.stop_gradient(data).magnitudes()
    least = 1 / (A.largest((A.values > _TINY) / (A.values + _TINY), 1) + tiny())
    largest = A.largest(A.values, 1)
    if P is not None:
        largest = jnp.maximum(largest, jnp.sqrt(diagonal(P)))
    bound = jnp.minimum(jnp.minimum(_TINY, _RESIDUE * largest), _NEGLIGIBLE * least)
    excess, size = A.largest(A.values - A.spread(bound, 1), 0), A.largest(A.values, 0)
    is_noise = cones.by_block(excess, jnp.max) <= 0
    # One tiny entry beside a tiny b is more likely a bound in small units than two errors.
    is_noise &= (size > 0) & (b <= _TINY * (A.map(jnp.sign).mv(jnp.ones_like(bound)) > 1))
    values = _zeroed(data.A.values, A.spread(steady(is_noise), 0))
    return data._replace(A=data.A.with_values(values), b=_zeroed(data.b, is_noise))


def without_residues(A: Matrix, layout: Layout, P: Matrix | None = None) -> Matrix:
    """Of magnitudes, the entries that say something of units.

    A residue is small, and so is its share of its block beside the column's shares of others.
    """
    largest = by_block(layout, A.largest(A.values, 0), jnp.max)
    shares = A.values / A.spread(largest + tiny(), 0)
    has_several = by_block(layout, A.mv(jnp.ones(A.shape[1])), jnp.sum) > largest
    usual = A.largest(shares * (A.spread(has_several, 0) | (A.values > SMALL)), 1)
    if P is not None:
        usual = jnp.maximum(usual, jnp.sqrt(diagonal(P) / (max_norm(diagonal(P)) + tiny())))
    is_residue = (shares < _RESIDUE * A.spread(usual, 1)) & (A.values < SMALL)
    return A.with_values(A.values * ~is_residue)


def _zeroed(values: Floats, is_noise: Bool[Array, "..."]) -> Floats:
    """With the derivative that a zero has."""
    return values - jax.lax.stop_gradient(values) * is_noise
