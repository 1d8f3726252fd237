"""The estimator against an independent solver's Delta, and a cantilever's closed-form modes."""

import functools
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, signal
from scipy.interpolate import make_interp_spline
from support import columns, read_csv, shared

from flexkin_ros.description.loading import load_description
from flexkin_ros.estimation.log import DEVIATION, POSITION, RIGID, LogEstimator, Status, stack
from flexkin_ros.estimation.log_rates import with_rates
from flexkin_ros.estimation.rates import BANDWIDTH
from flexkin_ros.reproduce.delta import cantilever
from flexkin_ros.tables import Table

PAPER = np.array([2, 6, 13])  # % of the peak deflection, rate and acceleration
LIMBS = (1, 2, 3)


def estimate(job, log, sensors):
    """The estimate from time and 20-bit encoders alone."""
    step = 2 * np.pi / 2**20
    given = {
        name: np.round(log[name] / step) * step for name in (*job.description.actuated, *sensors)
    }
    rows = np.arange(len(log["time"]))
    block = job.estimate(Table(Path("log"), {"time": log["time"], **given}, rows))
    assert (block["status"] == Status.GOOD).all()
    return block


def motion_errors(block, beams, truth, causal=False):
    """The largest errors over all rows, in % of each beam's own peaks, on the worst beam."""
    (block,) = with_rates([block], beams, BANDWIDTH, causal=causal)
    spline, errors = make_interp_spline(block["time"], truth, k=5), []
    for order, suffix in enumerate(["", "_rate", "_acceleration"]):
        found = stack(block, [f"{beam}_deflection{suffix}" for beam in beams])
        true = spline(block["time"], order)
        errors.append(100 * (np.abs(found - true).max(axis=0) / np.abs(true).max(axis=0)).max())
    print(f"deflection, rate, acceleration: {np.round(errors, 1)} %")
    return np.array(errors)


@pytest.fixture(scope="module")
def delta():
    return LogEstimator(load_description("delta"))


@pytest.mark.parametrize(
    ("sensors", "limit"),
    [
        ([f"{kind}_{i}" for kind in ("elbow", "swing", "wrist") for i in LIMBS], 0.06e-3),
        (["elbow_1", "wrist_1", "swing_2", "swing_3"], 0.1e-3),
        ([f"{kind}_{i}" for kind in ("elbow", "wrist") for i in LIMBS], 1.5e-3),
    ],
    ids=["nine", "four", "elbows and wrists"],
)
def test_the_tcp_of_a_pick_with_an_unknown_payload(delta, sensors, limit):
    log = read_csv(shared("reference/delta/b_pick.csv"))
    block, true = estimate(delta, log, sensors), columns(log, POSITION)
    error, rigid = (np.linalg.norm(stack(block, n) - true, axis=1).max() for n in (POSITION, RIGID))
    deviation = np.linalg.norm(stack(block, DEVIATION), axis=1).max()
    print(f"error {1e3 * error:.3f}, deviation {1e3 * deviation:.3f}, rigid {1e3 * rigid:.2f} mm")
    assert rigid == pytest.approx(3.5e-3, abs=0.05e-3)
    assert error < limit
    assert (np.abs(stack(block, POSITION) - true) < 3 * stack(block, DEVIATION)).all()
    assert block["force_z"][0] == pytest.approx(-0.5 * 9.81, rel=0.15)


@functools.cache
def forearms(**method):
    log, job = read_csv(shared("reference/delta/a_sine.csv")), load_description("delta_paper")
    block = estimate(LogEstimator(job, **method), log, job.sensors)
    return block, job.beams, columns(log, [f"forearm_deflection_{i}" for i in LIMBS])


def test_forearm_motion_from_a_log_meets_the_papers_figures():
    assert (motion_errors(*forearms()) < PAPER).all()


def test_live_forearm_rates_meet_the_papers_figure_and_accelerations_stay_bounded():
    assert (motion_errors(*forearms(), causal=True) < [2, 6, 80]).all()


@pytest.mark.parametrize(("ends", "expected"), [("clamped-free", 52), ("pinned-pinned", 6)])
def test_one_mode_misjudges_a_deltas_forearm_as_much_as_its_shape_differs(ends, expected):
    assert motion_errors(*forearms(method="modal", ends=ends))[0] == pytest.approx(expected, abs=1)


def swung_cantilever(time, hub_acceleration, length=0.4, rigidity=4.7925, density=0.2466):
    """Tip deflection and slope towards z, as a sum of the exact Euler-Bernoulli modes."""
    x, tip = np.linspace(0, 1, 2001), np.zeros((2, len(time)))
    for mode in range(4):
        root = optimize.brentq(
            lambda b: np.cos(b) * np.cosh(b) + 1, mode * np.pi, (mode + 1) * np.pi
        )
        ratio = (np.cosh(root) + np.cos(root)) / (np.sinh(root) + np.sin(root))
        b = root * x
        shape = np.cosh(b) - np.cos(b) - ratio * (np.sinh(b) - np.sin(b))
        slope = root * (np.sinh(root) + np.sin(root) - ratio * (np.cosh(root) - np.cos(root)))
        drive = length * integrate.trapezoid(x * shape, x) / integrate.trapezoid(shape**2, x)
        square = root**4 * rigidity / density / length**4
        amplitude = signal.lsim(([drive], [1, 7.5e-5 * square, square]), hub_acceleration, time)[1]
        tip += np.outer([shape[-1], slope / length], amplitude)
    return tip


def test_the_papers_method_meets_its_figures_on_a_cantilever():
    time = np.arange(8001) * 0.25e-3
    u = np.minimum(time / 0.5, 1)
    motor = 0.4 + 0.5 * u**3 * (10 - 15 * u + 6 * u**2) * np.sin(2 * np.pi * 3 * time)
    deflection, slope = swung_cantilever(time, make_interp_spline(time, motor, k=5)(time, 2))
    log = {"time": time[::4], "motor": motor[::4], "slope": (motor - slope)[::4]}
    block = estimate(
        LogEstimator(cantilever(), method="modal", ends="clamped-free"), log, ["slope"]
    )
    assert (motion_errors(block, ["beam"], deflection[::4, None]) < PAPER).all()
