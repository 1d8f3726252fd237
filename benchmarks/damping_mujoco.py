"""Active damping against independent physics: the MuJoCo UR5 of the reference data."""

import importlib.util
from types import SimpleNamespace

import harness
import mujoco
import numpy as np
from damping import Case, compare, judge, tool_path

from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS

SETTLING_TIME = 1.5  # s before the run
DURATION = 2.4  # s after the push
NOISE = 0.05  # m/s²
PUSH = (70.0, 70.0, -70.0)  # N
ARMS = {
    "As published": {},
    "Without friction or backlash": {
        "backlash": 0.0,
        "motor_friction": [0.0] * 6,
        "link_friction": [0.0] * 6,
    },
}


def _generator():
    path = harness.reference("imperfect/make_imperfect_arm.py")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class MujocoArm:
    """Stands in for our `Plant`, with the motors' encoders and an accelerometer at the TCP."""

    signals = ("imu_ax", "imu_ay", "imu_az")

    def __init__(self, generator, changes):
        self.names = generator.NAMES
        self.load = np.zeros(max(PAYLOAD_MASS + 1, LOAD_WRENCH.stop))
        self._generator = generator
        self._arm = generator.ARM | changes

    def reset(self, q):
        self._model = self._generator.build(self._arm | {"payload": self.load[PAYLOAD_MASS]})
        self._data = mujoco.MjData(self._model)
        self._motors = [self._model.joint(name).qposadr[0] for name in self.names]
        links = [self._model.joint(f"{name}_link").qposadr[0] for name in self.names]
        self._data.qpos[self._motors] = q
        self._data.qpos[links] = q
        self._integral = np.zeros(len(q))
        self._random = np.random.default_rng(0)
        self.command(np.array(q), np.zeros(len(q)))
        self.advance(SETTLING_TIME)

    def command(self, position, velocity):
        self._target = position.copy()
        self._velocity = velocity.copy()

    def advance(self, duration):
        """The drives carry each set-point on at its velocity, which they also feed forward."""
        period = self._generator.PERIOD
        lead = 1 / self._arm["position_gain"] + period / 2
        data = self._data
        data.xfrc_applied[self._model.site_bodyid[0], :3] = self.load[LOAD_WRENCH][:3]
        for _ in range(round(duration / period)):
            miss = self._target - data.qpos[self._motors]
            self._integral += self._arm["integral_gain"] * period * miss
            data.ctrl[:] = self._target + lead * self._velocity + self._integral
            mujoco.mj_step(self._model, data, self._generator.SUBSTEPS)
            self._target += period * self._velocity

    def sample(self):
        model, data = self._model, self._data
        mujoco.mj_forward(model, data)
        mujoco.mj_rnePostConstraint(model, data)
        motion = np.zeros(6)
        mujoco.mj_objectAcceleration(model, data, mujoco.mjtObj.mjOBJ_SITE, 0, motion, 1)
        tcp = np.eye(4)
        tcp[:3, 3] = data.site_xpos[0]
        return SimpleNamespace(
            positions=self._generator.quantise(data.qpos[self._motors], self._arm["motor_bits"]),
            instruments=motion[3:] + NOISE * self._random.normal(size=3),
            tcp=tcp,
        )


def main():
    generator = _generator()
    sensor = {"imu": {"type": "imu", "link": generator.TCP, "encoder": {"noise": NOISE}}}
    description = load_description(harness.reference("imperfect/arm.yaml"))
    description = revise(description, {"sensors": sensor})
    case = Case(q=tuple(generator.HOME), payload=generator.ARM["payload"], push=PUSH)
    rows = []
    for name, changes in ARMS.items():
        arm = MujocoArm(generator, changes)
        free, soon = compare(description, arm, case, DURATION)
        late = judge(tool_path(description, arm, case._replace(delay=0.016), True, DURATION))
        rows.append((name, *(f"{found.settling:.2f}" for found in (free, soon, late))))
    harness.print_table(("UR5", "Undamped", "8 ms of delay", "16 ms"), rows)


if __name__ == "__main__":
    main()
