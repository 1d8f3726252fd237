"""The calibration tour."""

import numpy as np
import pytest
from support import ROOT, read_csv

from flexkin_ros.description.loading import load_description

ARM = ROOT / "test/data/arms/planar_2r/arm.yaml"


def test_a_tour_fills_its_reach_within_the_limits_rests_and_returns(flexkin, tmp_path):
    start = np.array([2.8, 1.2])
    flags = "--tour", 10, "--reach", 0.4, "--start", *start, "-o", tmp_path / "tour.csv"
    assert flexkin("plan", ARM, *flags)[0] == 0
    tour = read_csv(tmp_path / "tour.csv")
    q = np.column_stack([tour["j1"], tour["j2"]])
    assert q[[0, -1]] == pytest.approx(np.array([start, start]), abs=1e-4)
    assert np.abs(q - start).max() <= 0.4 + 1e-4
    assert (q < load_description(ARM).limit("upper")).all()
    assert (np.ptp(q, axis=0) > [0.45, 0.65]).all()
    assert np.sum(np.diff(tour["time"]) > 0.5) == 9


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--tour", 3], "10 to 100 moves"),
        (["--tour", "--reach", 0], "above zero"),
        (["--reach", 0.2], "is for --tour"),
        (["--tour", "--goal", 0.5, 0, 0], "does not go with --tour"),
    ],
)
def test_a_bad_tour_is_refused(flexkin, flags, message):
    status, _, error = flexkin("plan", ARM, *flags)
    assert status == 2 and message in error
