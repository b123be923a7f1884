"""Code that is called as it is: its derivatives, its faults, and how arguments are read."""

import ctypes
import ctypes.util
import signal

import numpy as np
import pytest
import tensorflow as tf
import tutorial_models as tutorials

from tfhybrid import HybridWarning, InputError, Physics, TendencyHybrid
from tfhybrid.compiling import host_calls
from tfhybrid.compiling.callbacks import call_python
from tfhybrid.compiling.compilation import Compiled
from tfhybrid.dynamics.tangent import jacobians
from tfhybrid.usercode.user_code import load_physics

pytestmark = pytest.mark.filterwarnings("ignore:.*is called as it is")
START, NOW = np.array([0.7, 1.3, 2.0]), tf.constant(0.0, tf.float64)


def exact(x):
    return x + 0.1 * np.sin(x) * np.roll(x, 1, -1)


def overwriting(x):
    x[:] = exact(x)


def through_c(x):
    sine = ctypes.CDLL(ctypes.util.find_library("m")).sin
    sine.restype, sine.argtypes = ctypes.c_double, [ctypes.c_double]
    return [x[i] + 0.1 * sine(x[i]) * x[i - 1] for i in range(3)]


def only_below(x):
    if x[2] > 2:
        raise ValueError("too hot")
    return exact(x)


@pytest.mark.filterwarnings("ignore:(?s).*too hot")
@pytest.mark.parametrize(
    ("step", "tolerance"),
    [
        (exact, 1e-6),
        (overwriting, 1e-6),
        (through_c, 1e-6),
        (only_below, 1e-6),
        (lambda x: np.where(x > 2, np.nan, exact(x)), 1e-6),
        (lambda x: exact(x.astype(np.float32)), 1e-3),
    ],
)
def test_a_black_boxs_jacobian_inside_xla(step, tolerance):
    physics = Physics(step=step, dt=0.1, shape=(3,))
    program = Compiled(lambda x: jacobians(lambda x: physics.rate(x, NOW, {}), (x,))[0])
    x = START.copy()
    slopes = np.diag(np.cos(x) * np.roll(x, 1)) + np.roll(np.diag(np.sin(x)), -1, 1)
    np.testing.assert_allclose(program(x), slopes, atol=tolerance)
    assert (x == START).all()
    assert bool(program.callbacks) == host_calls.is_available()


def test_the_same_result_where_xla_cannot_call_python(monkeypatch):
    monkeypatch.setattr(host_calls, "is_available", lambda: False)
    program = Compiled(lambda x: 2 * call_python(np.transpose, [x], [3, 2]))
    np.testing.assert_array_equal(program(np.eye(2, 3, 1)), 2 * np.eye(3, 2, -1))
    assert not program.uses_xla


def test_ctrl_c_in_a_call_comes_out_and_the_program_still_works():
    def double(x):
        if x[0] < 0:
            raise KeyboardInterrupt
        return 2 * x

    program, before = Compiled(lambda x: call_python(double, [x], [3])), signal.getsignal(2)
    with pytest.raises(KeyboardInterrupt):
        program(-START)
    np.testing.assert_array_equal(program(START), 2 * START)
    assert signal.getsignal(2) is before


def test_a_state_at_which_a_step_raises_is_nan_with_its_line():
    model = TendencyHybrid(Physics(step=only_below, dt=0.1, shape=(3,)))
    with pytest.warns(HybridWarning, match=r"(?s)test_called_models.py, line \d+.*too hot"):
        ends = model.forecast([START, 2 * START], 1)[:, 1]
    np.testing.assert_allclose(ends, [exact(START), np.full(3, np.nan)])


def misspelt(t, y):
    return -rate * y  # noqa: F821


@pytest.mark.parametrize(
    ("tendency", "words"),
    [
        (misspelt, r"(?s)test_called_models.py, line \d+.*-rate \* y.*NameError"),
        (lambda t, y: [y[0], y[1]], r"shape \(2,\) for a state of shape \(3,\)"),
        (lambda t, y: 1j * y, "complex values"),
        (lambda t, y: y + np.random.default_rng().normal(), "two answers for one state"),
        (lambda t, y: None, "returns nothing"),
        (lambda Y, T: np.array([Y[1], T, 0]), "ambiguous.*Call the time `t`"),
        (lambda t, y, k: -k * y, "no value for k"),
    ],
)
def test_faults_are_named(tendency, words):
    with pytest.raises(InputError, match=words):
        TendencyHybrid(Physics(tendency, dt=0.1, shape=(3,))).forecast(START, 1)


def test_a_count_is_not_adjustable_and_a_misspelt_parameter_is_refused():
    physics = Physics(tutorials.lorenz96_loop, dt=0.1, shape=(5,))
    with pytest.raises(InputError, match="no parameter 'G'"):
        physics.with_parameters({"N": 5, "G": 8})
    physics = physics.with_parameters({"N": 5, "F": 8})
    assert physics.adjustable == ("F",)
    with pytest.raises(InputError, match="N as a whole number"):
        TendencyHybrid(physics, estimate=["N"]).forecast(np.ones(5), 1)


def test_any_method_of_a_class_and_a_history_that_keeps_plain_numbers(tmp_path):
    (tmp_path / "m.py").write_text(
        "SEEN = []\n"
        "class Cell:\n"
        "    variables, k = ('a', 'b'), 2.0\n"
        "    def equations(self, t, y):\n"
        "        SEEN.append(y[0])\n"
        "        return [-self.k * y[0], t]\n"
    )
    physics = load_physics(f"{tmp_path / 'm.py'}:Cell.equations")
    np.testing.assert_array_equal(physics([1.0, 0.0], 3.0), [-2, 3])
    assert not physics.routes["tendency"].calls_python()
    assert {type(value) for value in physics.tendency.__globals__["SEEN"]} == {np.float64}


def test_tensorflows_garbage_does_not_make_numpy_code_pass_for_tensorflow():
    class Leftover:
        def __del__(self):  # As a traced graph does.
            tf.executing_eagerly()

    def tendency(t, y):
        garbage = Leftover()
        garbage.cycle = garbage
        del garbage
        _ = [[] for _ in range(5000)]  # Enough new objects to start a collection.
        return -y

    assert not Physics(tendency, dt=0.1, shape=(3,)).routes["tendency"].is_native
