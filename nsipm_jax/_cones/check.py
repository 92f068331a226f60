"""Telling an author what is wrong with a barrier."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .barrier import BarrierCone, Point
from .base import along

Sample = Float[np.ndarray, " dim"]


def check_barrier(cone: BarrierCone, *, rays: int = 8, seed: int = 0) -> list[str]:
    """Sample a cone along random rays to its boundary, and list the faults found.

    An empty list is evidence that the barrier and its oracles are right, not a proof.
    """
    if not isinstance(cone, BarrierCone):
        raise TypeError(f"check_barrier takes a BarrierCone(barrier, point), not {cone!r}")
    faults: dict[str, str] = {}
    with jax.enable_x64(True):
        random, probe = np.random.default_rng(seed), jax.jit(lambda s, u: _probe(cone, s, u))
        for _ in range(rays):
            s, u = np.asarray(cone.interior_point, float), random.normal(size=cone.dim)
            for _ in range(12):
                values = jax.device_get(probe(s, u))
                found = list(_faults(s, u, values))
                for fault, detail in found:
                    where = np.array2string(s, precision=4, threshold=8)
                    faults.setdefault(fault, f"{fault}: {detail}, at s = {where}.")
                if found:
                    break
                s = s + 0.6 * u / np.sqrt(u @ values["hessian"] @ u)
    return list(faults.values())


def _probe(cone: BarrierCone, s: Point, u: Point) -> dict[str, Array]:
    z = -cone._gradient(s)
    values = {
        "value": cone.barrier(s),
        "nu": cone.degree,
        "drops": jnp.array([cone.barrier(s) - cone.barrier(t * s) for t in (0.5, 3.0)]),
        "hessian": jax.hessian(cone.barrier)(s),
        "third": along(along(along(cone.barrier, u), u), u)(s),
    }
    oracles = cone._oracles
    for name, oracle, arguments in (
        ("contains", oracles.contains, [s, -s]),
        ("dual_contains", oracles.dual_contains, [z, -z]),
        ("conjugate_gradient", oracles.conjugate_gradient, [z]),
        ("hessian_factor", oracles.hessian_factor, [s]),
    ):
        if oracle is not None:
            values[name] = jax.vmap(oracle)(jnp.array(arguments))
    return values


def _faults(s: Sample, u: Sample, values: dict[str, np.ndarray]) -> Iterator[tuple[str, str]]:
    nu, H = values["nu"], values["hessian"]
    if not all(np.isfinite(values[key]).all() for key in ("value", "hessian", "third")):
        yield (
            "Not finite inside the cone",
            (
                "F or a derivative is NaN or infinite. Either F does not blow up at the "
                "boundary, or it uses a function such as norm or abs where that has no derivative"
            ),
        )
        return
    if not np.allclose(values["drops"], nu * np.log([0.5, 3.0]), rtol=1e-6, atol=1e-8):
        yield "Not logarithmically homogeneous", f"F(ts) is not F(s) - nu log t with nu = {nu:.6g}"
    scale = np.sqrt(np.abs(np.diag(H)) + 1e-300)
    least = np.linalg.eigvalsh(H / np.outer(scale, scale))[0]
    if least < -1e-10:
        yield "Not convex", "the Hessian has a negative eigenvalue"
    elif least < 1e-14:
        yield "Singular Hessian", "F is flat along a line, so the cone is not pointed"
    elif (ratio := abs(values["third"]) / (u @ H @ u) ** 1.5) > 2 + 1e-5:
        yield (
            "Not self-concordant",
            (
                f"|F'''[u, u, u]| is {ratio:.4g} times F''[u, u]^1.5, and may be at most 2. "
                "Add logarithms of the other constraints, or multiply F by a constant above 1"
            ),
        )
    for name in ("contains", "dual_contains"):
        if name in values and values[name].tolist() != [True, False]:
            yield f"{name} is wrong", "it must accept an inner point and refuse its negative"
    if "conjugate_gradient" in values:
        error = values["conjugate_gradient"][0] + s
        if not error @ H @ error < 1e-8:
            yield "conjugate_gradient is wrong", "at z = -F'(s) it must give -s"
    if "hessian_factor" in values:
        R = values["hessian_factor"][0]
        if R.shape != H.shape or not np.allclose(
            (R.T @ R - H) / np.outer(scale, scale), 0, atol=1e-6
        ):
            yield "hessian_factor is wrong", "R'R is not F''(s)"
