"""How large each experiment is."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Scale:
    """The sizes of a reproduction.

    Attributes:
        repetitions, online_repetitions: Independent truths, noises and first weights.
        test_pairs, online_test_pairs: The true pairs behind a tMSE.
        forecasts: The starts behind a forecast skill.
        wilks_pairs, wilks_spacing: Wilks' snapshots, and the steps of 0.005 between them.
        sizes: The numbers of training pairs, in rising order.
        epochs, most_steps: Training stops at the first of these: epochs, or steps of Adam.
        windows: The window lengths of 4D-Var. They include 6 and 10.
        spin_up, times: The observation times before an sRMSE is taken, and those it is taken on.
        costly_windows: The window lengths for the true model and RC-CNN-a.
        costly_times: The times that RC-CNN-a's sRMSE is taken on.
        tunes_true_model: Whether its b is tuned. Its 4D-Var costs 40 to 500 times the others', so
            the first repetition tunes for all.
        preliminary: The windows before online learning starts.
        online_windows, adaptive_windows: The windows of learning, a power of two.
    """

    name: str
    repetitions: int
    online_repetitions: int
    test_pairs: int
    online_test_pairs: int
    forecasts: int
    wilks_pairs: int
    wilks_spacing: int
    sizes: tuple[int, ...]
    epochs: int
    most_steps: int | None
    learning_rate: float
    windows: tuple[int, ...]
    spin_up: int
    times: int
    costly_windows: tuple[int, ...]
    costly_times: int
    tunes_true_model: bool
    preliminary: int
    online_windows: int
    adaptive_windows: int


_EVEN_WINDOWS = tuple(range(2, 17, 2))
SCALES = {
    "quick": Scale(
        name="quick",
        repetitions=2,
        online_repetitions=2,
        test_pairs=256,
        online_test_pairs=256,
        forecasts=128,
        wilks_pairs=500,
        wilks_spacing=20,
        sizes=(1, 128),
        epochs=128,
        most_steps=128,
        learning_rate=8e-3,
        windows=(2, 6, 10),
        spin_up=30,
        times=360,
        costly_windows=(2, 6),
        costly_times=90,
        tunes_true_model=False,
        preliminary=32,
        online_windows=512,
        adaptive_windows=128,
    ),
    "standard": Scale(
        name="standard",
        repetitions=4,
        online_repetitions=4,
        test_pairs=1024,
        online_test_pairs=1024,
        forecasts=512,
        wilks_pairs=2000,
        wilks_spacing=20,
        sizes=(1, 16, 256),
        epochs=256,
        most_steps=768,
        learning_rate=4e-3,
        windows=(2, 4, 6, 8, 10, 12),
        spin_up=30,
        times=1440,
        costly_windows=(2, 4, 6, 10),
        costly_times=210,
        tunes_true_model=True,
        preliminary=128,
        online_windows=8192,
        adaptive_windows=512,
    ),
    # The paper's text does not list its training sizes or window lengths. The rest is from there.
    "paper": Scale(
        name="paper",
        repetitions=16,
        online_repetitions=512,
        test_pairs=8192,
        online_test_pairs=1024,
        forecasts=1024,
        wilks_pairs=2000,
        wilks_spacing=1000,
        sizes=(1, 4, 16, 64, 256, 1024, 4096),
        epochs=1024,
        most_steps=None,
        learning_rate=1e-3,
        windows=_EVEN_WINDOWS,
        spin_up=1024,
        times=8192,
        costly_windows=_EVEN_WINDOWS,
        costly_times=8192,
        tunes_true_model=True,
        preliminary=1024,
        online_windows=8192,
        adaptive_windows=8192,
    ),
}
