import numpy as np
import pytest
import tensorflow as tf

from tfhybrid import InputError, Physics, build_physics
from tfhybrid.assimilation.correlation import NUGGET, Correlation
from tfhybrid.errors import HybridWarning


def field(shape, periodic, **grid):
    return Physics(tf.sin, shape=shape, periodic=periodic, grid=grid)


def dense(physics, length):
    transposed_root = Correlation(physics, length).root(np.eye(physics.size)).numpy()
    return transposed_root.T @ transposed_root


def gaussian(points, length, period=np.inf):
    distance = np.abs(points[:, None] - points)
    distance = np.minimum(distance, period - distance)
    return (1 - NUGGET) * np.exp(-0.5 * (distance / length) ** 2) + NUGGET * np.eye(len(points))


@pytest.mark.parametrize("sites", [40, 301])
def test_a_ring_in_its_own_coordinates(sites):
    x = 5 + 0.25 * np.arange(sites)
    found = dense(field((sites,), (True,), x=x), 0.6)
    np.testing.assert_allclose(found, gaussian(x, 0.6, sites / 4), atol=1e-12)


@pytest.mark.parametrize(("rows", "columns"), [(5, 20), (200, 3)])
def test_two_variables_on_a_cylinder(rows, columns):
    y, x = np.arange(rows), -(np.arange(columns) ** 1.5)
    periodic = rows > 100
    found = dense(field((2, rows, columns), (periodic, False), y=y, x=x), 2.0)
    expected = np.kron(gaussian(y, 2.0, rows if periodic else np.inf), gaussian(x, 2.0))
    np.testing.assert_allclose(found, np.kron(np.eye(2), expected), atol=1e-12)


def test_a_long_bounded_axis_is_gaussian_inside_and_does_not_wrap():
    found, expected = dense(field((300,), (False,)), 4.0), gaussian(np.arange(300), 4.0)
    np.testing.assert_allclose(found[60:-60], expected[60:-60], atol=1e-6)
    np.testing.assert_allclose(found, expected, atol=0.2)


@pytest.mark.parametrize("length", [1e-3, 3.0, 100.0, 1e9])
@pytest.mark.parametrize("sites", [1, 12, 200])
@pytest.mark.parametrize("periodic", [True, False])
def test_unit_diagonal_and_positive_definite_at_any_length(periodic, sites, length):
    found = dense(field((sites,), (periodic,)), length)
    np.testing.assert_allclose(np.diag(found), 1, atol=1e-10)
    assert np.linalg.eigvalsh(found).min() > 0.99 * NUGGET


def test_a_large_ring_under_xla_with_its_gradient():
    correlation = Correlation(build_physics("lorenz96", sites=36_000), 3.0)

    @tf.function(jit_compile=True)
    def column(unit):
        with tf.GradientTape() as tape:
            tape.watch(unit)
            image = correlation.root(unit)
        return correlation.root(tape.gradient(image, unit, unit))

    found = column(tf.one_hot([[0]], 36_000, dtype=tf.float64))[0, 0].numpy()
    np.testing.assert_allclose(np.roll(found, 30)[:61], gaussian(np.arange(61), 3)[30], atol=1e-12)


def test_no_grid_or_no_length_means_no_correlation():
    np.testing.assert_array_equal(dense(build_physics("lorenz63"), 2.0), np.eye(3))
    np.testing.assert_array_equal(dense(build_physics("lorenz96"), 0), np.eye(36))


def test_equal_by_value():
    def make(spacing=1.0, periodic=True, length=2.0):
        return Correlation(field((8,), (periodic,), x=spacing * np.arange(8)), length)

    assert len({make(), make()}) == 1
    assert len({make(), make(spacing=2.0), make(periodic=False), make(length=1.0)}) == 4


def test_bad_lengths_and_grids():
    for length in (-1, np.nan, np.inf):
        with pytest.raises(InputError, match="correlation length"):
            Correlation(field((3,), (True,)), length)
    with pytest.raises(InputError, match="does not fit"):
        Correlation(field((3,), (True,), x=np.arange(4)), 1)
    with pytest.raises(InputError, match="rise or fall"):
        Correlation(field((3,), (True,), x=np.array([0, 2, 1])), 1)
    with pytest.warns(HybridWarning, match="unevenly"):
        Correlation(field((2000,), (False,), x=np.arange(2000) ** 2), 1)
