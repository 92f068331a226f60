"""Names for the arrays that recur. There are n variables and m rows."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Integer

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Integer[Array, ""]  # or a status

# The same, where the value may be known when tracing.
Number: TypeAlias = Scalar | float | int
Truth: TypeAlias = Flag | bool

Cols: TypeAlias = Float[Array, " n"]
Rows: TypeAlias = Float[Array, " m"]
Floats: TypeAlias = Float[Array, "..."]

# What the analysis of a structure makes on the host, and what a program indexes with.
Indices: TypeAlias = Integer[np.ndarray, "..."]
Mask: TypeAlias = Bool[np.ndarray, "..."]
Index: TypeAlias = Integer[Array, "..."] | Indices

DType: TypeAlias = np.dtype[np.generic]
