"""A two-link arm with elastic gears, integrated from its textbook equations, and its log."""

import functools

import numpy as np
from scipy.integrate import odeint
from support import write_description

LENGTHS = (0.5, 0.4)
MASSES = (3.0, 1.0)  # at the links' tips
PAYLOAD = 1.0
STIFFNESS = np.array([9000.0, 3000.0])
DAMPING_TIME = 6e-4
GRAVITY = 9.81
STOPS = np.array([[0.3, 0.4], [0.5, 0.9], [0.3, 1.5], [0.0, 2.0], [-0.2, 1.4], [0.1, 0.7]])
PERIOD = 0.9  # s: a pause, a move and a rest

URDF = """<robot name="two"><link name="base"/>
<link name="upper"><inertial><origin xyz="0.5 0 0"/><mass value="3"/>{0}</inertial></link>
<link name="fore"><inertial><origin xyz="0.4 0 0"/><mass value="1"/>{0}</inertial></link>
<link name="tool"/>
<joint name="j1" type="revolute"><parent link="base"/><child link="upper"/>{1}</joint>
<joint name="j2" type="revolute"><parent link="upper"/><child link="fore"/>
<origin xyz="0.5 0 0"/>{1}</joint>
<joint name="tip" type="fixed"><parent link="fore"/><child link="tool"/>
<origin xyz="0.4 0 0"/></joint></robot>""".format(
    '<inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/>',
    '<axis xyz="0 -1 0"/><limit lower="-3" upper="3" effort="300" velocity="9"/>',
)


def describe(folder, stiffness=STIFFNESS, **more):
    joints = {"j1": {"stiffness": float(stiffness[0])}, "j2": {"stiffness": float(stiffness[1])}}
    document = {"tcp": {"link": "tool"}, "joints": joints, "damping_time": DAMPING_TIME, **more}
    return write_description(folder, document, URDF)


def motors(time):
    index = min(int(time / PERIOD), len(STOPS) - 2)
    u = min(max((time - index * PERIOD - 0.05) / 0.3, 0), 1)
    travel = STOPS[index + 1] - STOPS[index]
    blend = u**3 * (10 - 15 * u + 6 * u**2)
    return STOPS[index] + travel * blend, travel * 30 * u**2 * (1 - u) ** 2 / 0.3


def mass_and_bias(angles, rates):
    (first, second), inner, outer = LENGTHS, MASSES[0], MASSES[1] + PAYLOAD
    own = outer * second**2
    cosine, sine = outer * first * second * np.array([np.cos(angles[1]), np.sin(angles[1])])
    mass = [[(inner + outer) * first**2 + own + 2 * cosine, own + cosine], [own + cosine, own]]
    hanging = outer * GRAVITY * second * np.cos(angles.sum())
    shoulder = (inner + outer) * GRAVITY * first * np.cos(angles[0])
    whirl = sine * np.array([-rates[1] * (2 * rates[0] + rates[1]), rates[0] ** 2])
    return np.array(mass), whirl + hanging + [shoulder, 0]


def efforts_and_accelerations(state, time):
    q, rate = motors(time)
    efforts = STIFFNESS * (q - state[:2] + DAMPING_TIME * (rate - state[2:]))
    mass, bias = mass_and_bias(state[:2], state[2:])
    return efforts, np.linalg.solve(mass, efforts - bias)


@functools.cache
def exact_log():
    """At 500 Hz, with the IMU in the tool's axes."""
    time = np.arange(0, PERIOD * (len(STOPS) - 1), 0.002)
    start = STOPS[0]
    for _ in range(5):
        start = STOPS[0] - mass_and_bias(start, np.zeros(2))[1] / STIFFNESS
    states = odeint(
        lambda state, t: [*state[2:], *efforts_and_accelerations(state, t)[1]],
        [*start, 0, 0],
        time,
        rtol=1e-8,
        atol=1e-9,
    )
    efforts, turning = np.array(list(map(efforts_and_accelerations, states, time))).swapaxes(0, 1)
    angles, rates, turning = (np.cumsum(x, 1) for x in (states[:, :2], states[:, 2:], turning))
    links = LENGTHS * np.exp(1j * angles)  # x + i z
    felt = ((1j * turning - rates**2) * links).sum(1) + 1j * GRAVITY
    felt *= np.exp(-1j * angles[:, 1])
    q = np.array([motors(t)[0] for t in time])
    return {
        **{"time": time, "j1": q[:, 0], "j2": q[:, 1], "payload": PAYLOAD + 0 * time},
        **{"j1_effort": efforts[:, 0], "j2_effort": efforts[:, 1]},
        **{"imu_ax": felt.real, "imu_ay": 0 * time, "imu_az": felt.imag},
        **{"true_x": links.sum(1).real, "true_y": 0 * time, "true_z": links.sum(1).imag},
    }


def noisy_log():
    """With errors of gain and offset, noise, and 20-bit encoders."""
    log, random = dict(exact_log()), np.random.default_rng(0)
    errors = {"j1_effort": (1.05, 0.2), "j2_effort": (0.95, 0.1)}
    errors |= {"imu_ax": (1.01, 0.05), "imu_ay": (1, 0.05), "imu_az": (0.99, 0.05)}
    for name, (gain, noise) in errors.items():
        log[name] = gain * log[name] + noise * (3 + random.normal(size=len(log["time"])))
    step = 2 * np.pi / 2**20
    return log | {name: np.round(log[name] / step) * step for name in ("j1", "j2")}


def save(path, log):
    table = np.column_stack(list(log.values()))
    np.savetxt(path, table, "%.10g", ",", header=",".join(log), comments="")
    return path


def record(path, log):
    """The log as a bag, with the IMU on its own topic."""
    from rosbags.rosbag2 import Writer
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.ROS2_HUMBLE)
    new, vector = store.types, store.types["geometry_msgs/msg/Vector3"]
    kinds = {"/imu": "sensor_msgs/msg/Imu", "/joint_states": "sensor_msgs/msg/JointState"}
    with Writer(path, version=9) as writer:
        links = [writer.add_connection(*pair, typestore=store) for pair in kinds.items()]
        for k, time in enumerate(log["time"]):
            stamp = 10**11 + round(time * 1e9)
            when = new["builtin_interfaces/msg/Time"](*divmod(stamp, 10**9))
            header = new["std_msgs/msg/Header"](when, "")
            q, efforts = (np.array([log[j + e][k] for j in ("j1", "j2")]) for e in ("", "_effort"))
            absent, felt = -np.ones(9), vector(*(log[f"imu_a{axis}"][k] for axis in "xyz"))
            turn = new["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
            contents = (
                (header, turn, absent, vector(0, 0, 0), absent, felt, np.zeros(9)),
                (header, ["j1", "j2"], q, np.zeros(0), efforts),
            )
            for link, content in zip(links, contents, strict=True):
                message = new[link.msgtype](*content)
                writer.write(link, stamp, store.serialize_cdr(message, link.msgtype))
    return path
