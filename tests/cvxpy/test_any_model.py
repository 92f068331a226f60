"""Layers of models that are not DPP, or not real; and their outputs and inputs."""

import inspect
import pickle

import any_model
import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from hypothesis import given, settings
from hypothesis import strategies as st

import nsipm_jax as ns
from nsipm_jax.cvxpy import Layer
from nsipm_jax.cvxpy._atoms import ATOMS, REARRANGING
from nsipm_jax.cvxpy._formulas import Formulas, Slots

RANDOM = np.random.default_rng(0)
B = RANDOM.normal(size=(3, 3))
v, u = (
    cp.Parameter(4, value=[0.3, -1.2, 2.1, 0.7]),
    cp.Parameter(4, pos=True, value=[0.4, 1.3, 0.2, 2]),
)
M, p = cp.Parameter((3, 4), value=RANDOM.normal(size=(3, 4))), cp.Parameter(pos=True, value=0.8)
S, T = (
    cp.Parameter((3, 3), PSD=True, value=B @ B.T / 9 + k * np.diag([1, 2, 3])) for k in (0.1, 1)
)
Q, z = (
    cp.Parameter((3, 3), pos=True, value=abs(B) / 9),
    cp.Parameter(4, complex=True, value=v.value + 1j * u.value),
)
bits = (
    cp.Parameter(4, boolean=True, value=[0, 1, 1, 0]),
    cp.Parameter(4, boolean=True, value=[0, 1, 0, 1]),
)
ON_AXES = cp.sum, cp.max, cp.min, cp.prod, cp.norm1, cp.norm_inf, cp.log_sum_exp, cp.sum_squares
# Those that the lowest version of CVXPY lacks are made in the test.
EXPRESSIONS = [
    *(
        f(v)
        for f in (cp.abs, cp.exp, cp.logistic, cp.ceil, cp.floor, cp.sign, cp.length, cp.cumsum)
    ),
    *(
        f(u)
        for f in (cp.log, cp.log1p, cp.entr, cp.xexp, cp.sqrt, cp.inv_pos, cp.cumprod, cp.geo_mean)
    ),
    *(f(M, axis=axis) for f in ON_AXES for axis in (None, 0, 1)),
    *(f(S) for f in (cp.lambda_max, cp.log_det, cp.tr_inv, cp.von_neumann_entr, cp.trace, cp.diag)),
    *(f(z) for f in (cp.real, cp.imag, cp.conj, cp.abs, cp.norm, cp.sum_squares)),
    *(
        f(u, u[::-1])
        for f in (cp.kl_div, cp.rel_entr, cp.maximum, cp.minimum, cp.convolve, cp.multiply)
    ),
    *(f([v, u]) for f in (cp.hstack, cp.vstack, cp.concatenate)),
    *(f(*bits) for f in (cp.logic.And, cp.logic.Or, cp.logic.Xor)),
    *(cp.pnorm(u, k) for k in (0.5, 1.5, 3, -1)),
    *(
        cp.logic.Not(bits[0]),
        cp.pnorm(M, 2, axis=1),
        cp.cummax(M, 1),
        cp.cumsum(M, 0),
        -M.T,
        M @ v,
        p * v,
    ),
    *(
        cp.diag(v, 1),
        cp.upper_tri(S),
        M[1:, ::2],
        M[[0, 2], [1, 3]],
        cp.reshape(M, (2, 6), "F"),
        v / u,
    ),
    *(
        cp.broadcast_to(v, (2, 4)),
        cp.kron(S, M),
        cp.huber(v, p),
        cp.power(u, p),
        cp.square(v),
        v + u,
    ),
    *(
        cp.sum_largest(v, 2),
        cp.lambda_sum_largest(S, 2),
        cp.dotsort(v, u[:3]),
        cp.normNuc(M),
        cp.sigma_max(M),
    ),
    *(
        cp.matrix_frac(M, S),
        cp.quad_over_lin(v, p),
        cp.quantum_rel_entr(S, T),
        cp.gen_lambda_max(S, T),
    ),
    *(
        cp.condition_number(S),
        cp.pf_eigenvalue(Q),
        cp.eye_minus_inv(Q),
        cp.one_minus_pos(Q),
        cp.psd_wrap(S),
    ),
    *(cp.gmatmul(B, Q), cp.dist_ratio(v, u.value, -u.value), cp.geo_mean(u, [1, 0, 2, 1])),
    *(sp.eye_array(4, k=1) @ v, M @ sp.eye_array(4, k=-1), cp.QuadForm(M[:, 0], S)),
]
NO_FORMULA = {"PerspectiveAtom", "perspective", "SuppFuncAtom", "SymbolicQuadForm"}  # of variables


def kinds_of(kind):
    for each in kind.__subclasses__():
        yield each
        yield from kinds_of(each)


def in_jax(expression):
    parameters = expression.parameters()
    slot = (formulas := Formulas(parameters)).slot(expression)
    return Slots(formulas.steps, [jnp.asarray(each.value) * 1.0 for each in parameters])[slot]


def test_the_table_has_cvxpys_values():
    kinds = {kind.__name__: kind for kind in kinds_of(Atom)}
    smooth = "sin", "cos", "tan", "atan", "sinh", "tanh", "asinh", "atanh", "normcdf"
    others = [kinds[name](Q) for name in smooth if name in kinds]
    for name in {"atan2", "HuberPerspectiveAtom", "conv"} & kinds.keys():
        others.append(kinds[name](v, u[0] if "Huber" in name else u))
    for expression in EXPRESSIONS + others:
        found = in_jax(expression)
        assert found.shape == expression.shape
        np.testing.assert_allclose(
            found, np.reshape(expression.value, found.shape), 1e-12, 1e-14, err_msg=str(expression)
        )
    tested = {k.__name__ for e in EXPRESSIONS + others for atom in e.atoms() for k in atom.__mro__}
    assert (ATOMS.keys() | REARRANGING) & kinds.keys() <= tested


def test_the_table_has_every_atom():
    for kind in kinds_of(Atom):
        if not inspect.isabstract(kind) and not kind.__subclasses__():
            names = {each.__name__ for each in kind.__mro__}
            assert names & (ATOMS.keys() | REARRANGING | NO_FORMULA), kind


@settings(max_examples=6)
@given(st.integers(10**6, 10**7))
def test_random_models_agree_with_clarabel(seed):
    assert any_model.verdict(seed) in ("right", "unsure")


def assert_like_clarabel(problem, outputs, gp=False):
    """In values, and in slopes as the parameters are scaled by different amounts."""
    parameters = problem.parameters()
    values, layer = [each.value for each in parameters], Layer(problem, parameters, outputs, gp=gp)

    def moved(t):
        return [value * (1 + t / k) for k, value in enumerate(values, 1)]

    def reference(t):
        for parameter, value in zip(parameters, moved(t), strict=True):
            parameter.value = value
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
        numbers = cp.reductions.EvalParams().apply(problem)[0]
        numbers.solve(cp.CLARABEL, gp=gp, **tolerances)
        duals = {each.id: each.dual_value for each in numbers.constraints}
        return [duals[o.id] if isinstance(o, cp.Constraint) else o.value for o in outputs]

    found = jax.jit(lambda layer: jax.jvp(lambda t: layer(*moved(t)), (0.0,), (1.0,)))(
        pickle.loads(pickle.dumps(layer))
    )
    for value, slope, at, up, down in zip(*found, *map(reference, (0, 0.01, -0.01)), strict=True):
        np.testing.assert_allclose(value, at, atol=1e-4)
        np.testing.assert_allclose(slope, (up - down) / 0.02, atol=3e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_singular_covariance_in_a_constraint():
    x, F = cp.Variable(3), cp.Parameter((3, 1), value=B[:, :1])
    risk = cp.quad_form(x, F @ F.T, assume_PSD=True) <= 0.1
    assert_like_clarabel(
        cp.Problem(cp.Minimize(cp.sum_squares(x - 2 * B[:, 0])), [risk]), [x, risk]
    )


def test_the_derivative_in_a_singular_covariance_may_raise_its_rank():
    x, S = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    layer = Layer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [cp.quad_form(x, S) <= 1]), [S], [x]
    )
    value, slope = jax.jvp(
        layer, (jnp.diag(jnp.array([1.0, 0])),), (jnp.diag(jnp.array([0.0, 1])),)
    )
    np.testing.assert_allclose([value[0], slope[0]], [[1, 2], [-2, -2]], atol=1e-4)


def test_signs_that_convexity_needs_are_assumed_and_checked():
    x, mix = cp.Variable(4), cp.Parameter(value=0.3)
    penalty = (1 - mix) * cp.sum_squares(x) + mix * cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v.value) + penalty))
    (found,), solution = Layer(problem, [mix], [x]).solve(np.array([0, 1, 1.1, -0.1]))
    np.testing.assert_allclose(found[:2], [v.value / 2, [0, -0.7, 1.6, 0.2]])
    assert list(solution.status) == [ns.Status.optimal] * 2 + [ns.Status.invalid_data] * 2


def test_a_value_outside_a_formulas_domain_spoils_no_gradient():
    x, a, b = cp.Variable(), cp.Parameter(), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(cp.square(x - cp.sqrt(a + b)))), [a, b], [x])
    slope = jax.grad(lambda a: layer.solve(a, jnp.array([3.0, -9]))[0][0].sum())(1.0)
    assert slope == pytest.approx(0.25)


def test_a_geometric_program_with_a_sum_of_parameters():
    x, a, b = (
        cp.Variable(2, pos=True),
        cp.Parameter(pos=True, value=1),
        cp.Parameter(pos=True, value=2),
    )
    problem = cp.Problem(cp.Minimize(1 / cp.prod(x)), [x[0] + a * x[1] <= a + b])
    assert_like_clarabel(problem, [x], gp=True)


def test_bounds_that_are_functions_of_parameters():
    a = cp.Parameter(value=0.5)
    x = cp.Variable(4, bounds=[-cp.exp(a), cp.square(a)])
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - 2 * v.value))), [a], [x])
    np.testing.assert_allclose(layer(0.5)[0], np.clip(2 * v.value, -np.exp(0.5), 0.25))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_complex_values_and_their_duals():
    x, y = cp.Variable(4, complex=True), cp.Parameter(4, complex=True, value=z.value)
    gain = cp.Parameter(complex=True, value=1 - 0.5j)
    total = gain * cp.sum(x - y * gain) == 1j
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.abs(gain) * cp.norm1(x)), [total])
    assert_like_clarabel(problem, [x, total, cp.imag(x[0]) + cp.real(gain)])


def test_a_complex_gradient_follows_jaxs_convention():
    rho, H = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), hermitian=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(rho - H)), [rho >> 0]), [H], [rho])

    def projected(H):
        values, Q = jnp.linalg.eigh(H)
        return (Q * jnp.maximum(values, 0) @ Q.conj().T,)

    def gradient(f):
        return jax.grad(lambda A: abs(f(A + A.conj().T)[0][0] @ jnp.array([1, 2j])))

    A = jnp.array([[1, 0.5 + 0.7j], [0.3j, -0.2]])
    np.testing.assert_allclose(gradient(layer)(A), gradient(projected)(A), atol=1e-9)


def test_outputs_names_and_a_parameter_that_keeps_its_value():
    x, y, top = cp.Variable(3), cp.Parameter(3, name="y"), cp.Parameter(value=1.0)
    tol, budget = cp.Parameter(name="tol"), cp.sum(x) <= top
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2), [budget, x >= tol])
    layer, top.value = Layer(problem, [tol, y], [2 * x[:2] - y[0], budget]), 5.0
    found = jax.jit(lambda layer, y: layer(0.0, y=y, tol=1e-9))(layer, np.ones((2, 3)))
    np.testing.assert_allclose(np.c_[found], [[-1 / 3, -1 / 3, 2 / 3]] * 2)
    with pytest.raises(ValueError, match="'tol' names both a parameter and an option"):
        layer(tol=0.0, y=np.ones(3))
    model = eqx.nn.Lambda(layer)
    assert jax.tree.structure(pickle.loads(pickle.dumps(model))) == jax.tree.structure(model)


def test_a_dpp_model_is_left_as_it_is():
    x, w = cp.Variable(4), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(w * cp.norm1(x) + cp.norm(v) + cp.sum_squares(x - v)))
    layer = Layer(problem, [w, v], [x])
    assert (
        not layer._steps
        and layer._blank[1].shape == problem.get_problem_data("NSIPM")[0]["A"].shape
    )


def test_what_cannot_be_a_layer_is_named():
    x, a = cp.Variable(name="x"), cp.Parameter(name="a", pos=True)
    for term, message in (
        (cp.sqrt(cp.square(x - a) + 1), r"DCP rules.*because of: Power.*x \+ -a.*Rewrite"),
        (
            cp.perspective(a * a * cp.square(x), cp.Variable(nonneg=True)),
            "perspective.*new variables",
        ),
    ):
        with pytest.raises(ValueError, match=f"(?i){message}"):
            Layer(cp.Problem(cp.Minimize(term + a * x)), [a], [x])


def test_a_quadratic_cost_is_not_blamed_for_its_neighbour():
    x, a, P = cp.Variable(2), cp.Parameter(pos=True), cp.Parameter((2, 2), PSD=True)
    term = cp.perspective(a * a * cp.square(x[0]), cp.Variable(nonneg=True))
    with pytest.raises(ValueError, match=r"(?i)parameters in perspective"):
        Layer(cp.Problem(cp.Minimize(cp.quad_form(x, P) + term + a * x[1])), [a, P], [x])


@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_a_parameter_within_a_perspective_is_refused(is_elsewhere):
    x, s, p = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(2, value=np.ones(2))
    cost = cp.perspective(cp.sum_squares(x - p), s) + (p @ x if is_elsewhere else 0)
    with pytest.raises(ValueError, match=r"(?i)perspective.*Write"):
        Layer(cp.Problem(cp.Minimize(cost), [s == 2]), [p], [x])
