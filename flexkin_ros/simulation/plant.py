"""The simulated robot as a driver would present it: set-points in, encoder readings out."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector
from flexkin_ros.description.data import Description
from flexkin_ros.description.parameters import with_errors
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.sensing.kinds import signals_of
from flexkin_ros.simulation.drives import DriveTuning, longest_step, servo_law
from flexkin_ros.simulation.instruments import Lag, instrument_kernel
from flexkin_ros.simulation.motion import SINGULAR_MARGIN, Motion, why_stopped

DEFAULT_STEP = 5e-4  # s


@dataclass(frozen=True, eq=False)
class Sample:
    """`positions` holds the motor encoders and then the sensors, quantised and noisy. The motors'
    `velocities` and `efforts`, and `tcp` and `deflections`, are the truth. `instruments` holds the
    readings of the description's other sensors, in the order of the plant's `signals`."""

    time: float
    positions: Array
    velocities: Array
    efforts: Array
    tcp: Array
    deflections: Array
    instruments: Array


class Plant:
    """Flexible dynamics under servo drives, with the description's `plant.errors` built in.

    `load` may be written to; it starts with `plant.payload`. Equal seeds give equal runs.
    """

    def __init__(self, description: Description, *, seed: int = 0, elements: int = 1) -> None:
        settings = description.settings("plant")
        description = with_errors(description, settings.get("errors", {}))
        self.model = model = Model(description, elements=elements)
        self.motion = Motion(model, functools.partial(servo_law, description))
        self.kernel = self.motion.kernel
        self.load = self.motion.kernel["load"]
        self.load[:] = model.pack_load(settings.get("payload", 0.0))
        self.names = (*description.actuated, *description.sensors)
        self.step = min(settings.get("step", DEFAULT_STEP), longest_step(description))
        self._tuning = DriveTuning(model)
        encoders = [description.joints[name].encoder for name in description.actuated]
        signals = signals_of(description)
        self.signals = tuple(signal.name for signal in signals[len(description.sensors) :])
        self._instruments = instrument_kernel(model) if self.signals else None
        self._lag = Lag(np.array([0.0] * len(encoders) + [signal.delay for signal in signals]))
        encoders += [signal.encoder for signal in signals]
        self._resolution = np.array([encoder.resolution or 1e-15 for encoder in encoders])
        self._noise = np.array([encoder.noise for encoder in encoders])
        self._seed = seed
        self._limits = description.limit("lower"), description.limit("upper")
        self._observer = model.kernel(
            {
                "encoders": model.encoders,
                "readings": model.readings,
                "tcp": model.tcp.matrix,
                "deflections": model.deflections,
            }
        )
        self.reset()

    def reset(self, q: Numbers | None = None) -> None:
        """Stand at rest at `q`, or at home, with the clock and the noise restarted."""
        kernel = self.kernel
        model = self.model
        motors = model.home[model.actuated] if q is None else np.asarray(q)
        efforts = self.motion.rest_at(motors).efforts
        kernel["integral"][:] = kernel["drive_effort"][:] = kernel["efforts"][:] = efforts
        kernel["last_position"][:] = motors
        self.command(motors)
        self._observer["x"][:] = kernel["x"]
        self._observer["load"][:] = self.load
        self._observer.step()
        for name in ("encoders", "readings", "tcp", "deflections"):
            kernel[name][:] = self._observer[name]
        kernel["gains"][:] = self._tuning.gains(kernel["x"], self.load)
        self._lag.clear()
        self._random = np.random.default_rng(self._seed)

    def command(
        self, position: Numbers, velocity: Numbers | None = None, effort: Numbers | None = None
    ) -> None:
        """Give the drives a set-point for now, with optional velocity and effort feed-forward."""
        kernel = self.kernel
        names = self.model.description.actuated
        given = {"position": position, "velocity": velocity, "effort": effort}
        target, rate, feed = (
            0.0 if value is None else finite_vector(name, value, names)
            for name, value in given.items()
        )
        kernel["setpoint"][:] = inside = np.clip(target, *self._limits)
        kernel["setpoint_rate"][:] = rate * (inside == target)
        kernel["setpoint_effort"][:] = feed
        kernel["age"][:] = 0

    def advance(self, duration: float) -> None:
        """Move on by `duration` s. Raises ConvergenceError at a singularity or a collapse."""
        kernel = self.kernel
        steps = max(1, math.ceil(duration / self.step - 1e-9))
        kernel["step"][:] = duration / steps
        kernel.step(steps)
        margin = self.motion.statics.closure.margin(kernel["loops"][None])[0]
        if not (kernel["error"][0] <= 1 and margin > SINGULAR_MARGIN):
            raise ConvergenceError(f"{why_stopped(margin)} at {kernel['clock'][0]:.3f} s")

    def sample(self) -> Sample:
        """Read the sensors. Each call draws new noise."""
        kernel = self.kernel
        time = float(kernel["clock"][0])
        parts = [kernel["encoders"], kernel["readings"]]
        if self._instruments is not None:
            for name in ("x", "rate", "acceleration", "efforts", "drive_effort", "load"):
                self._instruments[name][:] = kernel[name]
            self._instruments.step()
            parts.append(self._instruments["readings"])
        exact = self._lag.delayed(time, np.concatenate(parts))
        noisy = exact + self._noise * self._random.standard_normal(len(exact))
        read = np.round(noisy / self._resolution) * self._resolution
        return Sample(
            time=time,
            positions=read[: len(self.names)],
            instruments=read[len(self.names) :],
            velocities=kernel["rate"][self.model.actuated].copy(),
            efforts=kernel["drive_effort"].copy(),
            tcp=kernel["tcp"].copy(),
            deflections=kernel["deflections"].copy(),
        )
