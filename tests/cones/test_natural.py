"""The natural cones' barriers against closed forms, and their solutions' derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from boundaries import boundary_pair
from helpers import definite, on_engine, random_matrix
from optimality import matrix, packed, spectral

import nsipm_jax as ns
from nsipm_jax._algebra.logarithm import logm
from nsipm_jax._algebra.packed import packing


def log_series(M, E):
    """The Taylor coefficients of log(M + t E) up to t^3, from a block Toeplitz matrix."""
    whole = scipy.linalg.logm(np.kron(np.eye(4), M) + np.kron(np.eye(4, k=1), E))
    return np.array(np.split(whole[: len(M)], 4, axis=1))


def scalar_log(series):
    """The same for the logarithm of a power series."""
    return scipy.linalg.logm(np.triu(scipy.linalg.toeplitz(series)))[0].real


def times(a, b):
    return np.convolve(a, b)[:4]


def trace(series):
    return np.trace(series, axis1=1, axis2=2).real


def barrier_series(cone, s, u):
    def line(k):
        return np.array([s[k], u[k], 0, 0])

    if isinstance(cone, ns.SpectralNorm):
        t, X = np.array([s[0], u[0]]), np.array([s[1:], u[1:]]).reshape(2, cone.rows, -1)
        ends = [
            np.block([[t * np.eye(cone.rows), X], [X.T, t * np.eye(cone.columns)]])
            for t, X in zip(t, X, strict=True)
        ]
        return (max(cone.rows, cone.columns) - 1) * scalar_log(line(0)) - trace(log_series(*ends))
    if isinstance(cone, ns.RelativeEntropy):
        logs = np.array([scalar_log(line(k)) for k in range(1, cone.dim)])
        value = sum(times(line(1 + k), logs[k] - logs[cone.n + k]) for k in range(cone.n))
        return -cone.n * scalar_log(line(0) - value) - logs.sum(0)
    if isinstance(cone, ns.HermitianPSD):
        return -trace(log_series(matrix(s, True), matrix(u, True)))

    def weighted(X, logs):
        return trace(X[0] @ logs) + times([0, 1], trace(X[1] @ logs))

    if isinstance(cone, ns.QuantumRelativeEntropy):
        halves = np.split(np.array([s[1:], u[1:]]), 2, axis=1)
        X, Y = ([matrix(v, cone.hermitian) for v in half] for half in halves)
        slack = line(0) - weighted(X, log_series(*X) - log_series(*Y))
        return -cone.order * scalar_log(slack) - trace(log_series(*X) + log_series(*Y))
    X, log_v = [matrix(v[2:], cone.hermitian) for v in (s, u)], scalar_log(line(1))
    logs = log_series(*X) - log_v[:, None, None] * np.eye(cone.order)
    value = times(line(1), trace(logs)) if isinstance(cone, ns.LogDet) else -weighted(X, logs)
    return -cone.order * scalar_log(value - line(0)) - log_v - trace(log_series(*X))


@pytest.mark.parametrize(
    "cone",
    [
        ns.HermitianPSD(3),
        ns.RelativeEntropy(3),
        ns.LogDet(3, hermitian=True),
        ns.SpectralNorm(2, 3),
        ns.QuantumEntropy(3),
        ns.QuantumRelativeEntropy(3, hermitian=True),
    ],
    ids=lambda cone: type(cone).__name__,
)
def test_autodiff_matches_the_closed_forms_at_and_near_repeated_eigenvalues(cone):
    def series(s, u):
        slopes = cone._gradient(s), cone._hessian(s, u) / 2, cone._third(s, u, u) / 6
        return jnp.array([cone.barrier(s), *(slope @ u for slope in slopes)])

    random, run = np.random.default_rng(0), on_engine(series)
    for distance in (0, 1e-12, 1e-6, 0.1):
        shift, u = random.normal(size=(2, cone.dim))
        s = np.asarray(cone._central_point()) + distance * shift
        np.testing.assert_allclose(run(s, u), barrier_series(cone, s, u), rtol=1e-10, atol=1e-11)


def test_the_conjugate_barrier_has_the_inverse_hessian():
    cone = ns.QuantumEntropy(2)
    centre = cone._central_point()
    hessians = [jax.jit(jax.hessian(each.barrier))(centre) for each in (cone, ns.Dual(cone))]
    np.testing.assert_allclose(hessians[0] @ hessians[1], np.eye(cone.dim), atol=1e-10)


@pytest.mark.parametrize("values", [(1, 1, 1), (1e-9, 1e-9, 1e3), (1e-5, 1.00001e-5, 2e-5)])
def test_the_logarithm_has_every_derivative_in_both_modes(values):
    x, E = np.array(values, float), definite(np.random.default_rng(0), 3)
    E *= np.sqrt(np.outer(x, x))

    def f(t):
        return jnp.vdot(logm(packing(3), np.diag(x) + t * E), np.diag(x == x[0]))

    exact = log_series(np.diag(x), E)[3].diagonal() @ (x == x[0]) * 6
    assert jax.jit(jax.grad(jax.jacfwd(jax.grad(f))))(0.0) == pytest.approx(exact, 1e-7)


def function_problem(cone, constants, sparse=False):
    """The variables are the cone's rows, but for those that hold a constant."""
    b = np.zeros(cone.dim)
    b[list(constants)] = list(constants.values())
    A = -np.delete(np.eye(cone.dim), list(constants), axis=1)
    return ns.Problem(np.zeros(A.shape[1]), sp.coo_array(A) if sparse else A, b, [cone])


def assert_derivatives(solve, exact, point, direction):
    """`exact` is analytic along the line, so a contour gives its derivatives to rounding."""
    turns, radius = np.exp(2j * np.pi * np.arange(16) / 16), 0.02
    samples = np.array([exact(radius * turn) for turn in turns])
    value, slope, curvature = (
        np.fft.fft(samples, axis=0)[:3].T / radius ** np.arange(3)
    ).T.real / 16

    def along(t):
        return solve(point + t * direction)

    for found, truth, bound in (
        (jax.jvp(along, (0.0,), (1.0,)), (value, slope), 1e-6),
        (jax.jacrev(along)(0.0), slope, 1e-6),
        (jax.hessian(along)(0.0), 2 * curvature, 1e-4),
    ):
        np.testing.assert_allclose(found, truth, atol=bound)


def embedded(M):
    """As a real matrix, so that a complex step along a line of them is analytic."""
    return np.block([[M.real, -M.imag], [M.imag, M.real]])


@pytest.mark.parametrize(
    ("cone", "solution"),
    [
        (ns.LogDet(3), np.linalg.inv),
        (ns.QuantumEntropy(2, True), lambda M: scipy.linalg.expm(-M - np.eye(len(M)))),
    ],
    ids=["log_det", "quantum_entropy"],
)
def test_derivatives_of_maximisers_at_a_multiple_of_the_identity(cone, solution):
    n, problem = cone.order, function_problem(cone, {1: 1.0}, sparse=cone.hermitian)
    E = definite(np.random.default_rng(0), n, cone.hermitian)
    G = definite(np.random.default_rng(1), n, cone.hermitian)
    assert_derivatives(
        lambda M: ns.solve(problem.replace(c=jnp.append(-1, M))).x[1:] @ packed(G, cone.hermitian),
        lambda t: np.sum(solution(embedded(np.eye(n)) + t * embedded(E)) * embedded(G)) / 2,
        packed(np.eye(n), cone.hermitian),
        packed(E, cone.hermitian),
    )


@pytest.mark.long
def test_derivatives_of_a_gibbs_state():
    """Minimising tr X (log X - log Y) + tr X M over X gives exp(log Y - M - 1)."""
    cone, random = ns.QuantumRelativeEntropy(2), np.random.default_rng(0)
    M, E = definite(random, 2), definite(random, 2)
    problem = function_problem(cone, dict.fromkeys(range(4, 7), 0.0))
    problem = problem.replace(c=np.append(1, packed(M)))
    assert_derivatives(
        lambda Y: ns.solve(problem.replace(b=jnp.pad(Y, (4, 0)))).x[1:],
        lambda t: packed(scipy.linalg.expm(scipy.linalg.logm(np.eye(2) + t * E) - M - np.eye(2))),
        packed(np.eye(2)),
        packed(E),
    )


def test_derivatives_of_a_dual_cone():
    """The nuclear norm's multiplier is minus the polar factor."""
    problem = function_problem(ns.Dual(ns.SpectralNorm(2, 3)), dict.fromkeys(range(1, 7), 0.0))
    X, E = np.eye(2, 3), np.random.default_rng(0).normal(size=(2, 3))
    assert_derivatives(
        lambda X: -ns.solve(problem.replace(c=np.ones(1), b=jnp.append(0, X))).z[1:],
        lambda t: np.linalg.solve(
            scipy.linalg.sqrtm((X + t * E) @ (X + t * E).T), X + t * E
        ).ravel(),
        X,
        E,
    )


def test_a_batch_of_hermitian_projections_in_32_bit_mode():
    random = np.random.default_rng(0)
    M = [Z + Z.conj().T for Z in (random_matrix(random, 3, True) for _ in range(9))]
    c = -np.array([packed(Z, True) for Z in M], np.float32)
    with jax.enable_x64(False):
        eye = np.eye(9, dtype=np.float32)
        problem = ns.Problem(c[0], -eye, 0 * c[0], [ns.HermitianPSD(3)], eye)
        solution = jax.vmap(lambda c: ns.solve(problem.replace(c=c)))(c)
    exact = [packed(spectral(lambda x: np.maximum(x, 0), Z), True) for Z in M]
    np.testing.assert_allclose(solution.x, exact, atol=1e-5)


def test_relative_entropy_stays_sparse():
    n, random = 20_000, np.random.default_rng(0)
    q, costs = random.uniform(0.5, 2, n), random.normal(size=n)
    A = sp.vstack([np.r_[0, np.ones(n)][None], -sp.eye_array(1 + 2 * n, 1 + n)])
    cones = [ns.Zero(1), ns.RelativeEntropy(n)]
    solution = ns.solve(ns.Problem(np.r_[1, costs], A, np.r_[n, np.zeros(1 + n), q], cones))
    assert solution.status == ns.Status.optimal and solution.iterations < 25
    np.testing.assert_allclose(solution.x[1:], n * jax.nn.softmax(np.log(q) - costs), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: ns.HermitianPSD(0), ValueError, "size of HermitianPSD"),
        (lambda: ns.RelativeEntropy(1.5), ValueError, "size of RelativeEntropy"),
        (lambda: ns.LogDet(-1), ValueError, "size of LogDet"),
        (lambda: ns.SpectralNorm(2, 0), ValueError, "size of SpectralNorm"),
        (lambda: ns.QuantumEntropy(2, 3), TypeError, "hermitian .* QuantumEntropy"),
        (lambda: ns.QuantumRelativeEntropy("2"), ValueError, "size of QuantumRelativeEntropy"),
        (
            lambda: ns.Problem(np.ones(1), np.ones((9, 1)), np.ones(9), [ns.Zero(2), ns.LogDet(3)]),
            ValueError,
            r"cones take 10 rows, but A has 9.*LogDet\(order=3\) takes 8",
        ),
    ],
)
def test_wrong_sizes_name_the_cone(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("cone", [ns.QuantumRelativeEntropy(400), ns.LogDet(400)])
def test_what_cannot_fit_is_refused_with_its_size(cone):
    eye = sp.eye_array(cone.dim)
    problem = ns.Problem(np.ones(cone.dim), -eye, np.zeros(cone.dim), [cone], eye)
    with pytest.raises(MemoryError, match=r"needs about [\d.e+]+ GiB, more than its limit"):
        ns.solve(problem)


@pytest.mark.parametrize("cone", [ns.HermitianPSD(2), ns.Dual(ns.SpectralNorm(1, 3))])
def test_a_file_is_not_written_with_a_cone_that_its_format_lacks(cone, tmp_path):
    with pytest.raises(ValueError, match=r"CBF has no (HermitianPSD|SpectralNorm)"):
        ns.write(function_problem(cone, {}), tmp_path / "problem.cbf")
    assert not list(tmp_path.iterdir())


def test_a_wide_matrix_keeps_its_scaling_near_a_tie():
    """With all singular values at the bound, the weights of the scaling span 1e12."""
    cone, mu = ns.SpectralNorm(2, 3), 1e-12
    s, _ = boundary_pair(cone, np.random.default_rng(0).normal(size=cone.dim + 2))
    s = jnp.asarray(s).at[0].add(mu)
    z = -mu * cone._gradient(s)
    W = cone._barrier_scaling(s, z, mu)
    assert jnp.linalg.norm(W.mv(s) - W.dual().mv(z)) < 0.02 * np.sqrt(mu)


def test_tied_singular_values_keep_their_curvature_at_any_mu():
    cone, pulls, random = ns.SpectralNorm(3, 4), np.array([2, 0.7]), np.random.default_rng(0)
    U, V = (np.linalg.qr(random.normal(size=(n, 3)))[0] for n in (3, 4))
    turn = np.zeros((3, 3))
    turn[0, 1], turn[1, 0], turn[0, 2] = 1, -1, 1

    def curvature(mu):
        x = np.append(np.hypot(1, mu / pulls) - mu / pulls, 0.5)
        forces = np.append(pulls, mu / 0.75)
        s, z = np.append(1, U * x @ V.T), np.append(forces @ x + 4 * mu, -U * forces @ V.T)
        return np.linalg.norm(cone._central_scaling(s, z, mu).mv(jnp.append(0, U @ turn @ V.T)))

    assert curvature(1e-14) == pytest.approx(curvature(1e-8), rel=1e-6)
