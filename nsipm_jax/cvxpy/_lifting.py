"""Rewriting a convex model so that it follows CVXPY's rules for parameters (DPP), in real leaves.

| In the model                            | It becomes                                            |
| A function of parameters alone          | A new parameter, whose value is a formula             |
| Parameters on both sides of a product   | New variables for the affine parts of the second side |
| Two weights on one convex term          | A new variable for the epigraph of the inner product  |
| A parameter as the matrix of quad_form  | Its factor, unless that is a plain quadratic cost     |
| A complex parameter or variable         | Its real and imaginary parts                          |
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import cvxpy as cp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.leaf import Leaf
from cvxpy.utilities import scopes

from ._formulas import Formulas
from ._signs import with_signs

Expression: TypeAlias = cp.Expression
_PRODUCTS = MulExpression, cp.kron, conv, convolve, cp.dotsort


class Refusal(ValueError, AssertionError):
    """cvxpylayers raises the first, and documents the second."""


class Lifting:
    """`problem` is the new model. Its new parameters are defined in `formulas`."""

    def __init__(self, problem: cp.Problem, parameters: Sequence[cp.Parameter], gp: bool) -> None:
        self.formulas, self._gp = Formulas(parameters), gp
        self.replaced: dict[int, Expression] = {}  # by the ids of the user's variables
        self._done: dict[tuple[int, str], tuple[object, Expression]] = {}
        self._further: list[cp.Constraint] = []
        parts = [problem.objective, *problem.constraints]
        leaves = *problem.parameters(), *problem.variables()
        if _not_dpp(problem, gp) is not None or any(leaf.is_complex() for leaf in leaves):
            parts = parts if gp else [with_signs(part, self._signed) for part in parts]
            for part in parts:
                self._require_rules(part)
            parts = [self._part(part, is_cost=k == 0) for k, part in enumerate(parts)]
        # A new problem in any case, so that the user's keeps its own cache.
        self.problem = cp.Problem(parts[0], [*parts[1:], *self._further])
        if (culprit := _not_dpp(self.problem, gp)) is not None:
            raise Refusal(
                f"a layer cannot take the parameters in {culprit}. Write that part with "
                "new variables, or compute what it needs of them outside the layer."
            )

    def _require_rules(self, part: Any) -> None:
        def follows(part: Any) -> bool:
            return bool(part.is_dgp() if self._gp else part.is_dcp())

        if not follows(part):
            rules = "DGP" if self._gp else "DCP"
            raise Refusal(
                f"the problem does not follow CVXPY's {rules} rules, even with numbers for its "
                f"parameters, because of: {_innermost(part, follows)}. Rewrite that, or declare "
                "the signs that it needs, as in Parameter(nonneg=True)."
            )

    def _part(self, part: Any, is_cost: bool = False) -> Any:
        return part.copy([self._lifted(arg, is_cost) for arg in part.args])

    def _lifted(self, old: Expression, is_cost: bool = False) -> Expression:
        """`is_cost` says that only affine atoms lie between it and the objective."""
        key = id(old), "cost" if is_cost and old.args else "lifted"
        if key not in self._done:
            self._done[key] = old, self._rewritten(old, is_cost)
        return self._done[key][1]

    def _rewritten(self, old: Expression, is_cost: bool) -> Expression:
        if isinstance(old, cp.Variable):
            return self.replaced.setdefault(old.id, self._variable(old))
        if isinstance(old, cp.Parameter):
            return self._computed(old) if old.is_complex() else old
        if isinstance(old, cp.transforms.indicator):
            return cp.transforms.indicator(list(map(self._part, old.args)), old.err_tol)
        if not isinstance(old, Atom) or not (old.variables() or old.parameters()):
            return old
        args = [self._lifted(arg, is_cost and isinstance(old, AffAtom)) for arg in old.args]
        if not old.variables():
            new = old.copy(args) if isinstance(old, AffAtom) or self._gp else old
            with scopes.dpp_scope():
                is_affine = new.is_log_log_affine() if self._gp else new.is_affine()
            return new if is_affine and new is not old else self._computed(old)
        if self._gp:
            return old.copy(args)
        if isinstance(old, QuadForm):
            return self._quadratic(old, args[0], args[1], is_cost)
        if isinstance(old, cp.quad_over_lin) and args[1].parameters():
            if args[1].variables():
                return old.copy([args[0], self._freed(args[1])])
            weight = self._signed(1 / cp.sum(old.args[1]), 1)
            return self._product(cp.multiply(weight, old.copy([args[0], cp.Constant(1.0)])))
        if isinstance(old, DivExpression) and args[1].parameters():
            return self._product(cp.multiply(args[0], self._computed(1 / old.args[1])))
        return self._product(old.copy(args))

    def _product(self, new: Expression) -> Expression:
        if isinstance(new, _PRODUCTS) and all(arg.parameters() for arg in new.args):
            return new.copy([self._freed(arg) if arg.variables() else arg for arg in new.args])
        return new

    def _quadratic(
        self, old: Expression, x: Expression, P: Expression, is_cost: bool
    ) -> Expression:
        if not P.parameters() or (is_cost and x.is_real() and P.is_real()):
            return old.copy([self._freed(x), self._with_traits(P, old.args[1])])
        return self._by_factor(self._freed(x), old.args[1])

    def _by_factor(self, x: Expression, P: Expression) -> Expression:
        sign = 1 if P.is_psd() else -1
        slot = self.formulas.add("factor", [self.formulas.slot(sign * P)], P.shape)
        squares = cp.sum_squares(self._parameter(slot, P.shape, P.is_complex()) @ x)
        return squares if sign > 0 else -squares

    def _freed(self, expression: Expression) -> Expression:
        """Of an expression that is DPP, one without parameters."""
        key = id(expression), "freed"
        if key not in self._done:
            self._done[key] = expression, self._without_parameters(expression)
        return self._done[key][1]

    def _without_parameters(self, old: Expression) -> Expression:
        if not old.parameters():
            return old
        if isinstance(old, QuadForm):
            return self._freed(self._by_factor(*old.args))
        in_args = {p.id for arg in old.args for p in arg.parameters()}
        is_weighted = isinstance(old, _PRODUCTS) and any(
            arg.is_constant() and arg.parameters() for arg in old.args
        )
        if not (old.is_affine() or is_weighted or len(in_args) < len(old.parameters())):
            return old.copy(list(map(self._freed, old.args)))
        new = cp.Variable(old.shape)
        new = new + 1j * cp.Variable(old.shape) if old.is_complex() else new
        if old.is_affine():
            self._further.append(new == old)
        else:
            self._further.append(new >= old if old.is_convex() else new <= old)
        return self._with_traits(new, old)

    def _with_traits(self, new: Expression, old: Expression) -> Expression:
        """Those on which the model's curvature may rest."""
        wrappers = {"is_nonneg": wraps.nonneg_wrap, "is_nonpos": wraps.nonpos_wrap}
        if old.ndim == 2 and old.shape[0] == old.shape[1]:
            matrices = {"is_psd": wraps.psd_wrap, "is_nsd": wraps.nsd_wrap}
            hermitian = wraps.hermitian_wrap if old.is_complex() else wraps.symmetric_wrap
            wrappers = {"is_hermitian": hermitian} | matrices | wrappers
        for trait, wrapper in wrappers.items():
            if getattr(old, trait)() and not getattr(new, trait)():
                new = wrapper(new)
        return new

    def _parameter(self, slot: int, shape: tuple[int, ...], is_complex: bool, **signs: bool) -> Any:
        if is_complex:
            parts = (self.formulas.add(name, [slot], shape) for name in ("real", "imag"))
            real, imaginary = (self._parameter(part, shape, False) for part in parts)
            return real + 1j * imaginary
        self.formulas.define(new := cp.Parameter(shape, **signs), slot)
        return new

    def _computed(self, old: Expression) -> Expression:
        signs = {"nonneg": old.is_nonneg(), "nonpos": old.is_nonpos() and not old.is_nonneg()}
        signs = {"pos": True} if self._gp else signs
        new = self._parameter(self.formulas.slot(old), old.shape, old.is_complex(), **signs)
        return self._with_traits(new, old)

    def _signed(self, old: Expression, sign: int) -> Expression:
        slot = self.formulas.add("signed", [self.formulas.slot(old)], old.shape, sign)
        return self._parameter(slot, old.shape, False, nonneg=sign > 0, nonpos=sign < 0)

    def _variable(self, old: cp.Variable) -> Expression:
        if old.is_complex():
            return self._complex(old)
        if old.is_dpp("dgp" if self._gp else "dcp"):
            return old
        (low, high), new = old.bounds, cp.Variable(old.shape, **old.attributes | {"bounds": None})
        self._further += [new >= self._lifted(Expression.cast_to_const(low))]
        self._further += [new <= self._lifted(Expression.cast_to_const(high))]
        return new

    def _complex(self, old: cp.Variable) -> Expression:
        attributes = old.attributes
        pattern = {key: attributes[key] for key in ("diag", "sparsity") if attributes[key]}
        if not any(attributes[key] for key in ("hermitian", "PSD", "NSD")):
            imaginary = 1j * cp.Variable(old.shape, **pattern)
            return imaginary if old.is_imag() else cp.Variable(old.shape, **pattern) + imaginary
        new, count = cp.Variable(old.shape, symmetric=True), (old.size - old.shape[0]) // 2
        if count:
            upper = cp.vec_to_upper_tri(cp.Variable(count), strict=True)
            new = wraps.hermitian_wrap(new + 1j * (upper - upper.T))
        self._further += [
            sign * new >> 0 for sign, key in ((1, "PSD"), (-1, "NSD")) if attributes[key]
        ]
        return new


def _not_dpp(problem: cp.Problem, gp: bool) -> object | None:
    """The least part that breaks the rules for parameters, if any does."""

    def is_dpp(part: Any) -> bool:
        return bool(part.is_dpp("dgp" if gp else "dcp"))

    for part in *problem.constraints, *problem.variables():
        if not is_dpp(part):
            return _innermost(part, is_dpp)
    with scopes.quad_form_dpp_scope():  # a quadratic cost may have a parameter as its matrix
        return None if is_dpp(problem.objective) else _innermost(problem.objective, is_dpp)


def _innermost(part: Any, holds: Any) -> object:
    """The least part for which a test fails."""
    failing = (arg for arg in part.args if not isinstance(arg, Leaf) and not holds(arg))
    return next((_innermost(arg, holds) for arg in failing), part)
