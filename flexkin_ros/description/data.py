"""What a checked description holds. SI units; docs/descriptions.md explains each key."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array

Vector = tuple[float, float, float]
GRAVITY = 9.81  # m/s²
ZERO: Vector = (0.0, 0.0, 0.0)
AXES = ("x", "y", "z")
PLACEMENT = ("x", "y", "z", "roll", "pitch", "yaw")
TASK_AXES = ("x", "y", "z", "rx", "ry", "rz")
RIGIDITIES = ("EA", "GJ", "EIy", "EIz")

_SMALLEST_SIZE = 0.05  # m


def vector(values: Any) -> Vector:
    """Three floats from any three numbers."""
    x, y, z = map(float, values)
    return x, y, z


@dataclass(frozen=True, eq=False)
class Link:
    """A URDF link. `inertia` is about `center`, in link axes."""

    name: str
    mass: float = 0.0
    center: Vector = ZERO
    inertia: Array = field(default_factory=lambda: np.zeros((3, 3)))
    has_inertial: bool = False


@dataclass(frozen=True)
class Limits:
    """Bounds on a joint, in rad or m; infinite where the description sets none."""

    lower: float = -math.inf
    upper: float = math.inf
    velocity: float = math.inf
    acceleration: float = math.inf
    effort: float = math.inf


@dataclass(frozen=True)
class Mimic:
    """A joint that copies another: multiplier * joint + offset."""

    joint: str
    multiplier: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Balancer:
    """A spring beside a joint's motor, which exerts preload - stiffness * (s - rest) along s.

    s is the joint's position; or, with `ends`, the distance between a point of the parent link
    and one of the child.
    """

    stiffness: float = 0.0
    rest: float = 0.0
    preload: float = 0.0
    ends: tuple[Vector, Vector] | None = None


@dataclass(frozen=True)
class Drive:
    """A servo with cascaded position P and velocity PI loops, in units of the motor shaft.

    A gain of None is tuned from the robot's inertia. A period of zero means continuous.
    """

    ratio: float = 1.0
    motor_inertia: float = 0.0
    load_inertia: float = 0.0
    motor_damping: float = 0.0
    friction: float = 0.0
    torque_constant: float = 1.0
    current_limit: float = math.inf
    position_gain: float | None = None
    velocity_gain: float | None = None
    integral_gain: float | None = None
    position_period: float = 0.0
    velocity_period: float = 0.0


@dataclass(frozen=True)
class Encoder:
    """How a reading is degraded: its step, and the standard deviation of its white noise."""

    resolution: float = 0.0
    noise: float = 0.0

    def scaled(self, factor: float) -> Encoder:
        """The same encoder for a reading that is `factor` times as large."""
        return Encoder(self.resolution * factor, self.noise * factor)


@dataclass(frozen=True)
class Joint:
    """A URDF joint with its compliance. `kind` is fixed, revolute or prismatic.

    `stiffness` is the transmission's, or a passive joint's spring about `rest`, in N m/rad or N/m.
    `servo_stiffness` is that of the position loop, whose deflection the encoder does read.
    `zero` is an error that adds to the command, in rad or m.
    `springs` maps rx, ry, rz (N m/rad) and x, y, z (N/m) to stiffnesses in the joint's frame.
    `offset` is a correction to the URDF's origin: x, y, z, roll, pitch, yaw in that frame.
    `transmission_error` holds the sine and cosine amplitudes of each harmonic of the command.
    `backlash` is the whole play between motor and link, in rad or m.
    `frozen` is the URDF's type, floating or planar, of a joint that is taken as fixed.
    """

    name: str
    kind: str
    parent: str
    child: str
    xyz: Vector = ZERO
    rpy: Vector = ZERO
    axis: Vector = (1.0, 0.0, 0.0)
    limits: Limits = Limits()
    mimic: Mimic | None = None
    passive: bool = False
    stiffness: float | None = None
    reverse_stiffness: float | None = None
    servo_stiffness: float | None = None
    rest: float = 0.0
    damping: float | None = None
    springs: Mapping[str, float] = field(default_factory=dict)
    offset: tuple[float, ...] = (0.0,) * 6
    zero: float = 0.0
    transmission_error: tuple[tuple[float, float], ...] = ()
    drive: Drive = Drive()
    encoder: Encoder = Encoder()
    backlash: float = 0.0
    balancer: Balancer | None = None
    frozen: str = ""

    @property
    def actuated(self) -> bool:
        """Whether it has a motor of its own, be it in the description's group or held."""
        return self.kind != "fixed" and self.mimic is None and not self.passive


@dataclass(frozen=True, eq=False)
class Beam:
    """A straight, uniform Euler-Bernoulli beam, clamped at `start` in its link.

    The columns of `axes` are its local x (along it), y and z (up) in the link frame.
    `rigidity` holds those of EA, GJ, EIy and EIz that are finite; EIy resists deflection along z.
    `mass_per_length` of None leaves the mass to the link's URDF inertial.
    `modes` counts the shapes of deflection along y and z. `carries` maps joints and masses to
    the fraction of the length at which they ride.
    """

    name: str
    link: str
    start: Array
    axes: Array
    length: float
    rigidity: Mapping[str, float]
    mass_per_length: float | None
    polar_inertia_per_length: float
    damping_time: float
    thickness: float
    elements: int | None
    modes: tuple[int, int] | None
    ends: str
    follows_travel: bool
    carries: Mapping[str, float]


@dataclass(frozen=True)
class PointMass:
    """A lumped mass at `xyz` in a link's frame."""

    name: str
    link: str
    mass: float
    xyz: Vector


@dataclass(frozen=True)
class Loop:
    """Joins the origins of two links: a ball, a hinge about `axis` of both, or a weld."""

    name: str
    kind: str
    links: tuple[str, str]
    axis: Vector


@dataclass(frozen=True)
class Sensor:
    """A reading besides the motor encoders: ratio * quantity + offset.

    The quantity is a `joint`'s position; or the `angle` about `axis`, from `zero`, of the second
    link's `direction`, seen in the first link; or the `distance` between the two links' origins,
    along the first one's `axis` if there is one. `uncertainty` is the standard deviation that
    estimators assume, model error included. `eccentricity` holds the amplitudes of the sine and
    cosine of the reading that are added to it. It is `delay` s older than its stamp.
    """

    name: str
    kind: str
    joint: str
    links: tuple[str, ...]
    axis: Vector | None
    zero: Vector
    direction: Vector
    ratio: float
    offset: float
    angular: bool
    uncertainty: float
    encoder: Encoder
    eccentricity: tuple[float, float] = (0.0, 0.0)
    delay: float = 0.0

    def radian(self, size: float) -> float:
        """The change of its reading that counts as one rad, on a robot of this size in m."""
        return abs(self.ratio) * (1.0 if self.angular else size)


@dataclass(frozen=True, eq=False)
class Instrument:
    """A sensor of something other than a position. `options` is its whole entry.

    It sits on `link`, at `xyz` and `rpy`, or reads `joint`. A single reading is
    ratio * quantity + offset. An uncertainty of None is the default of its kind.
    """

    name: str
    kind: str
    joint: str
    link: str
    options: Mapping[str, Any]
    encoder: Encoder
    gyro_encoder: Encoder
    xyz: Vector
    rpy: Vector
    bias: Vector
    scale_error: Vector
    gyro_bias: Vector
    moment_bias: Vector
    ratio: float = 1.0
    offset: float = 0.0
    delay: float = 0.0
    uncertainty: float | None = None
    gain_uncertainty: float | None = None


@dataclass(frozen=True)
class Tcp:
    """The tool frame in its link. `task` lists the base axes that IK must meet exactly."""

    link: str
    xyz: Vector = ZERO
    rpy: Vector = ZERO
    payload_center: Vector = ZERO
    task: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Description:
    """A whole robot. `joints` lists parents before children; `document` is the checked YAML.

    `actuated` names the joints in `q`: the description's `group`, or else every driven joint.
    """

    name: str
    path: Path
    urdf: str
    urdf_path: Path | None
    document: Mapping[str, Any]
    base: str
    links: Mapping[str, Link]
    joints: Mapping[str, Joint]
    actuated: tuple[str, ...]
    beams: Mapping[str, Beam]
    masses: Mapping[str, PointMass]
    loops: Mapping[str, Loop]
    sensors: Mapping[str, Sensor]
    tcp: Tcp
    gravity: Vector
    damping_time: float
    home: Mapping[str, float]
    instruments: Mapping[str, Instrument] = field(default_factory=dict)

    def settings(self, section: str) -> Mapping[str, Any]:
        """The `estimator`, `planner`, `controller`, `plant`, `demo` or `view` section."""
        return self.document.get(section, {})

    def limit(self, which: str) -> Array:
        """One field of Limits, such as "lower", for each actuated joint."""
        return np.array([getattr(self.joints[name].limits, which) for name in self.actuated])

    def chain(self, link: str) -> list[str]:
        """The joints from the base to a link."""
        above = {joint.child: joint for joint in self.joints.values()}
        names = []
        while link in above:
            names.append(above[link].name)
            link = above[link].parent
        return names[::-1]

    @property
    def loop_joints(self) -> set[str]:
        """The joints that lie on a closed loop."""
        sides = ([set(self.chain(link)) for link in loop.links] for loop in self.loops.values())
        return {name for first, second in sides for name in first ^ second}

    @property
    def held(self) -> tuple[str, ...]:
        """The driven joints outside the group. Their positions are part of a load."""
        driven = (name for name, joint in self.joints.items() if joint.actuated)
        return tuple(name for name in driven if name not in self.actuated)

    @property
    def relevant_joints(self) -> set[str]:
        """The joints between the base and the TCP, a loop or a sensor, and those they copy."""
        ends = [self.tcp.link]
        for loop in self.loops.values():
            ends += loop.links
        for sensor in self.sensors.values():
            ends += sensor.links or [self.joints[sensor.joint].child]
        ends += [instrument.link for instrument in self.instruments.values()]
        names = {name for link in ends for name in self.chain(link)}
        mimics = [self.joints[name].mimic for name in names]
        return names | {mimic.joint for mimic in mimics if mimic}

    @property
    def needed(self) -> tuple[str, ...]:
        """Those of `actuated` that move the TCP, lie on a loop or are sensed: not a gripper's."""
        relevant = self.relevant_joints
        return tuple(name for name in self.actuated if name in relevant)

    @property
    def size(self) -> float:
        """The longest chain, in m: the length at which one radian counts as one unit.

        Branches that the group leaves out, such as wheels or a second arm, do not count.
        """
        counted = set(self.joints)
        if self.held:
            ends = (self.joints[name].child for name in (*self.relevant_joints, *self.actuated))
            counted = {name for link in ends for name in self.chain(link)}
        reach = {self.base: 0.0}
        for joint in self.joints.values():
            if joint.name in counted:
                reach[joint.child] = reach[joint.parent] + math.hypot(*joint.xyz)
        reach[self.tcp.link] += math.hypot(*self.tcp.xyz)
        beams = [beam.length for beam in self.beams.values() if beam.link in reach]
        return max(_SMALLEST_SIZE, *reach.values(), *beams)
