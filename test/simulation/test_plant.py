"""The simulated plant as a driver would present it."""

import numpy as np
import pytest
from support import write_description

import flexkin_ros
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.simulation.plant import Plant

ARM = {
    "dh": {
        "convention": "modified",
        "rows": [{"alpha": np.pi / 2, "mass": 1.0, "center": [0.25, 0, 0]}],
    },
    "tcp": {"xyz": [0.5, 0, 0]},
    "damping_time": 0.01,
    "joints": {"j1": {"stiffness": 2000, "limits": {"velocity": 2, "lower": -1, "upper": 1}}},
}


@pytest.fixture
def arm(tmp_path):
    return load_description(write_description(tmp_path, ARM))


def test_it_starts_at_rest_in_its_sag_with_what_only_it_knows(arm):
    plant = Plant(revise(arm, {"plant": {"payload": 2.0, "errors": {"j1.x": 0.01}}}))
    start = plant.sample()
    plant.advance(0.2)
    moment = 9.81 * (0.25 + 2 * 0.5)
    assert start.tcp[:3, 3] == pytest.approx([0.51, 0, -0.5 * moment / 2000], abs=2e-5)
    assert start.efforts == pytest.approx([moment], rel=1e-4)
    assert plant.sample().tcp == pytest.approx(start.tcp, abs=1e-9)


def test_a_far_set_point_is_approached_within_the_limits(arm):
    plant = Plant(arm)
    plant.command([3.0])
    samples = [(plant.advance(0.01), plant.sample())[1] for _ in range(100)]
    assert samples[25].positions[0] == pytest.approx(2 * 0.26, rel=0.02)
    assert samples[-1].positions[0] == pytest.approx(1, abs=1e-4)


def test_a_wrench_deflects_it_as_statics_says(arm):
    plant, wrench = Plant(arm), [0, 0, 30, 0, 1, 0]
    plant.load[:] = plant.model.pack_load(0, wrench)
    plant.advance(1.0)
    expected = flexkin_ros.Robot(arm).forward([0], wrench=wrench).tcp
    assert plant.sample().tcp == pytest.approx(expected, abs=1e-7)


def test_encoders_are_quantised_and_their_noise_is_seeded(arm):
    noisy = revise(arm, {"joints": {"j1": {"encoder": {"resolution": 1e-4, "noise": 1e-3}}}})
    plants = [Plant(noisy, seed=seed) for seed in (1, 1, 2)]
    first, again, other = (np.ravel([p.sample().positions for _ in range(500)]) for p in plants)
    assert first.std() == pytest.approx(1e-3, rel=0.1)
    assert first * 1e4 == pytest.approx(np.round(first * 1e4))
    assert (first == again).all()
    assert (first != other).any()


def test_a_non_finite_command_is_refused(arm):
    with pytest.raises(flexkin_ros.InputError, match="finite"):
        Plant(arm).command([np.nan])
