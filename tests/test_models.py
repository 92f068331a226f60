"""The ready-made models, against answers found another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression

from nsipm_jax import models


def test_facility_location():
    points = np.array([[0.0, 0], [4, 1], [1, 3]])
    locate = jax.jit(
        jax.grad(
            lambda w, p: ((r := models.facility_location(points, w, p)).value, r), has_aux=True
        )
    )
    p, w = np.array([1.5, 2, 3]), np.array([1, 1.2, 0.9])
    slopes, result = locate(w, p)

    def distances(x):
        return jnp.sum(jnp.abs(x - points) ** p[:, None], axis=1) ** (1 / p)

    np.testing.assert_allclose(w @ jax.jacobian(distances)(result.x), 0, atol=1e-6)
    np.testing.assert_allclose(slopes, distances(result.x), atol=1e-6)
    np.testing.assert_allclose(locate(w, np.ones(3))[1].x, [1, 1], atol=1e-6)


def test_geometric_program():
    # The largest box with x + 2y + z <= 6 and z = 2x.
    result = models.geometric_program(
        ([1], -np.ones((1, 3))), [(np.array([1, 2, 1]) / 6, sp.eye_array(3))], ([2], [[1, 0, -1]])
    )
    np.testing.assert_allclose(result.x, [4 / 3, 1, 8 / 3], atol=1e-6)
    assert result.value == pytest.approx(9 / 32)


def test_max_entropy():
    result = models.max_entropy(np.array([np.ones(6), np.arange(1, 7)]), [1, 4.5])
    assert np.ptp(np.diff(np.log(result.x))) < 1e-6
    assert result.value == pytest.approx(-result.x @ np.log(result.x))


def test_logistic_regression():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(40, 3)), random.integers(0, 2, 40)
    expected = LogisticRegression(C=2, fit_intercept=False, tol=1e-12).fit(X, y).coef_[0]
    for labels in (y, 2 * y - 1):
        np.testing.assert_allclose(
            models.logistic_regression(X, labels, l2=0.5).x, expected, atol=1e-6
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.min_p_norm(np.ones((1, 2)), [1], 0.5), "p must be at least 1"),
        (lambda: models.max_entropy(np.ones((1, 2)), [1, 2]), "b has shape"),
        (lambda: models.geometric_program(([-1], [[1]])), "positive"),
        (lambda: models.logistic_regression(np.ones((2, 1)), [1, 2]), "y must hold"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(ValueError, match=message):
        call()
