"""A loop for work that is nearly always done once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from .._algebra.types import Flag
from .._runtime.control import hinted

Given = TypeVar("Given")
Result = TypeVar("Result")


def retried(attempt: Callable[[Given], tuple[Result, Flag, Given]], first: Given) -> Result:
    """The last result. An attempt also says whether another is to follow, and with what."""
    once = jax.jit(attempt)  # so that it is traced once, for its types and for the loop
    blank = jax.tree.map(jnp.zeros_like, once.eval_shape(first)[0])
    start = blank, jnp.array(True), first
    last: tuple[Result, Flag, Given] = jax.lax.while_loop(
        lambda last: hinted(last[1], is_brief=True), lambda last: once(last[2]), start
    )
    return last[0]
