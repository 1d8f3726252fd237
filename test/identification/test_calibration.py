"""Self-calibration, on an arm that follows the planned tour, and on an independent Delta."""

import numpy as np
import pytest
from support import ROOT, shared
from surveys import report, write_survey

import flexkin_ros
from flexkin_ros.cli.main import main
from flexkin_ros.cli.trajectory_table import read_trajectory
from flexkin_ros.description.loading import load_description, revise, save_description
from flexkin_ros.description.parameters import parameters, with_errors, with_parameters
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.simulation.plant import Plant

PERIOD = 0.004
PAYLOAD = 1.0
SENSORS = {
    "shoulder": {"joint": "j1", "encoder": {"noise": 2e-4}},
    "elbow": {"joint": "j2", "encoder": {"noise": 2e-4}},
    "j1_effort": {"type": "effort", "joint": "j1", "encoder": {"noise": 0.1}},
    "j2_torque": {"type": "torque", "joint": "j2", "encoder": {"noise": 0.05}},
    "imu": {"type": "imu", "link": "tool0", "encoder": {"noise": 0.03}, "gyro_noise": 0.002},
    "wrist": {"type": "wrench", "link": "tool0", "encoder": {"noise": 0.1}},
    "gauge": {
        "type": "strain",
        "beam": "upper_arm",
        "fibre": [0, 0.015],
        "encoder": {"noise": 1e-6},
    },
}
ERRORS = {  # each with how closely it must be found
    "shoulder.offset": (2.0, 1e-3),
    "shoulder.eccentricity_sin": (0.004, 1e-3),
    "shoulder.delay": (0.004, 2e-4),
    "j1_effort.ratio": (0.08, 0.02),
    "j2_torque.offset": (0.7, 0.05),
    "imu.bias_x": (0.15, 0.02),
    "imu.scale_error_z": (0.02, 0.005),
    "imu.rpy_y": (0.01, 0.002),
    "imu.gyro_bias_y": (0.03, 0.001),
    "imu.delay": (0.008, 5e-4),
    "wrist.bias_z": (2.0, 0.1),
    "wrist.ratio": (-0.04, 0.01),
    "gauge.offset": (3e-5, 1e-5),
}


@pytest.fixture(scope="module")
def toured(tmp_path_factory):
    """The described arm's file, and the log of a softer one with faulty sensors and friction."""
    folder = tmp_path_factory.mktemp("tour")
    arm = load_description(ROOT / "test/data/arms/planar_2r/arm.yaml")
    arm = revise(arm, {"sensors": SENSORS, "damping_time": 0.01, "home": {"j1": -0.5, "j2": 1.2}})
    save_description(arm, folder / "arm.yaml")
    flags = ["--tour", "12", "--duration", "1.5", "--dwell", "0.8", "-o", str(folder / "tour.csv")]
    assert main(["plan", str(folder / "arm.yaml"), *flags]) == 0
    tour = read_trajectory(folder / "tour.csv", arm, np.zeros(2)).rigid
    truth = with_errors(arm, {"j1.stiffness": -2000, **{n: e for n, (e, _) in ERRORS.items()}})
    changes = {"joints": {"j1": {"drive": {"friction": 1.5}}}}
    plant = Plant(revise(truth, {**changes, "plant": {"payload": PAYLOAD, "step": PERIOD}}))
    plant.reset(tour.positions[0])
    rows = []
    for q, rate in zip(*tour.sample(np.arange(0, tour.duration, PERIOD))[:2], strict=True):
        sample = plant.sample()
        rows.append([sample.time, *sample.positions, *sample.instruments])
        plant.command(q, rate)
        plant.advance(PERIOD)
    return folder / "arm.yaml", dict(
        zip(["time", *plant.names, *plant.signals], np.transpose(rows[::3]), strict=True)
    )


def saved(path, log, names=None):
    names = list(names or log)
    return write_survey(path, (names, np.column_stack([log[name] for name in names])))


def with_only(robot, sensors, folder):
    others = {name: None for name in SENSORS if name not in sensors}
    save_description(revise(load_description(robot), {"sensors": others}), folder / "arm.yaml")
    return folder / "arm.yaml"


def test_every_kind_of_sensor_is_calibrated_from_the_planned_tour(flexkin, toured, tmp_path):
    robot, log = toured
    flags = "--fit", "sensors", "--payload", PAYLOAD, "-o", tmp_path / "fitted.yaml"
    found = report(flexkin, robot, saved(tmp_path / "log.csv", log), *flags)
    assert found["better_than_nominal"] and not found["not_calibrated"]
    assert (found["moves"], found["held_out_moves"]) == (12, 2)
    written = load_description(tmp_path / "fitted.yaml")
    values, nominal = parameters(written), parameters(load_description(robot))
    for name, (error, tolerance) in ERRORS.items():
        assert values[name] - nominal[name] == pytest.approx(error, abs=tolerance), name
    assert written.joints["j1"].drive.friction == pytest.approx(1.5, rel=0.1)
    assert written.sensors["elbow"].uncertainty == pytest.approx(2.6e-4, abs=0.6e-4)
    assert not found["parameters"]["imu.rpy_x"]["value"]
    # The softer gear is allowed for and reported, but was not asked for.
    assert values["j1.stiffness"] == 8000
    nuisance = {estimate["name"]: estimate["value"] for estimate in found["nuisance"]}
    assert nuisance["j1.stiffness"] == pytest.approx(6000, rel=0.1)


def test_a_reversed_or_dead_sensor_stays_as_described(toured, tmp_path):
    robot, log = toured
    log = log | {"elbow": -log["elbow"], "j2_torque": 0 * log["j2_torque"] + 0.3}
    names = "time", "j1", "j2", "shoulder", "elbow", "j2_torque"
    path = saved(tmp_path / "log.csv", log, names)
    robot = with_only(robot, [*names, "j1_effort"], tmp_path)
    with pytest.warns(flexkin_ros.FlexkinWarning, match="is not calibrated"):
        fit = flexkin_ros.identify(flexkin_ros.load(robot), path, fit="sensors", payload=PAYLOAD)
    assert set(fit.report["not_calibrated"]) == {"elbow", "j2_torque"}
    assert fit.parameters["shoulder.delay"] == pytest.approx(0.004, abs=2e-4)
    fit.save(tmp_path / "fitted.yaml")
    assert (
        load_description(tmp_path / "fitted.yaml").document["sensors"]["elbow"] == SENSORS["elbow"]
    )
    assert "no readings of them: j1_effort" in str(fit)


def test_a_bag_of_efforts_gives_the_unknown_payload(flexkin, toured, tmp_path):
    rosbag2 = pytest.importorskip("rosbags.rosbag2")
    typesys = pytest.importorskip("rosbags.typesys")
    robot, log = toured
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    kind = "sensor_msgs/msg/JointState"
    with rosbag2.Writer(tmp_path / "bag", version=9) as writer:
        connection = writer.add_connection("/joint_states", kind, typestore=store)
        names = "time", "j1", "j2", "j1_effort", "j2_torque"
        for time, *values in np.column_stack([log[name] for name in names]):
            stamp = round(1e9 * (time + 100))
            header = store.types["std_msgs/msg/Header"](
                store.types["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9)), ""
            )
            parts = np.array(values[:2]), np.zeros(0), np.array(values[2:])
            message = store.types[kind](header, ["j1", "j2"], *parts)
            writer.write(connection, stamp, store.serialize_cdr(message, kind))
    found = report(flexkin, with_only(robot, names, tmp_path), tmp_path / "bag", "--fit", "sensors")
    (payload,) = (estimate for estimate in found["nuisance"] if estimate["name"] == "payload")
    assert payload["lower"] <= PAYLOAD <= payload["upper"]
    assert found["parameters"]["j1.drive.friction"]["value"] == pytest.approx(1.5, rel=0.2)


@pytest.mark.parametrize(
    ("rows", "columns", "flags", "message"),
    [
        (600, ["j1_effort"], [], "10 or more moves"),
        (None, [], [], "no readings of shoulder, elbow"),
        (None, ["j1_effort"], ["--geometry"], "--geometry does not go"),
        (None, ["j1_effort"], ["--fit", "tool"], "but not `tool`"),
    ],
)
def test_what_cannot_calibrate_is_refused(flexkin, toured, tmp_path, rows, columns, flags, message):
    robot, log = toured
    log = {name: values[:rows] for name, values in log.items()}
    path = saved(tmp_path / "log.csv", log, ["time", "j1", "j2", *columns])
    output = tmp_path / "fitted.yaml"
    status, _, error = flexkin("identify", robot, path, "--fit", "sensors", "-o", output, *flags)
    assert status == 2 and message in error and not output.exists()


def test_the_independent_deltas_delays_and_rigidity(flexkin, tmp_path):
    lines = shared("reference/imperfect/delta_tour.csv").read_text().splitlines()
    (tmp_path / "log.csv").write_text("\n".join([lines[0], *lines[1:5200:2]]))
    found = report(flexkin, "delta", tmp_path / "log.csv", "--fit", "sensors,stiffness")[
        "parameters"
    ]
    for k in (1, 2, 3):
        for sensor, delay in (("elbow", 0.001), ("swing", 0.001), ("wrist", 0.002)):
            assert found[f"{sensor}_{k}.delay"]["value"] == pytest.approx(delay, abs=2e-4)
        for beam in (f"arm_{k}.EIy", f"forearm_{k}.EIy"):
            assert found[beam]["value"] / found[beam]["nominal"] == pytest.approx(0.87, abs=0.14)


def test_eccentricity_at_rest_does_not_turn_into_stiffness(flexkin, tmp_path):
    delta = load_description("delta")
    random = np.random.default_rng(1)
    waves = [f"{name}.eccentricity_{part}" for name in delta.sensors for part in ("sin", "cos")]
    model = Model(with_parameters(delta, {n: 0.0025 * random.choice([-1, 1]) for n in waves}))
    q = 0.4 + random.uniform(-0.5, 0.5, (20, 3))
    states = Statics(model).solve_many(q, model.pack_load(0.3)).state
    readings = model.kernel({"r": model.readings}).run({"x": states[:, : model.count]}, ["r"])["r"]
    readings += random.normal(0, 3e-5, readings.shape)
    data = write_survey(tmp_path / "rests.csv", (delta.actuated, q), (delta.sensors, readings))
    flags = "--fit", "stiffness", "--payload", 0.3, "--suggest", 0
    found = report(flexkin, "delta", data, *flags)["parameters"]
    for name in (f"{beam}_{k}.EIy" for beam in ("arm", "forearm") for k in (1, 2, 3)):
        assert found[name]["value"] == pytest.approx(found[name]["nominal"], rel=0.25)
        assert 0.95 * found[name]["lower"] < found[name]["nominal"] < 1.05 * found[name]["upper"]
