"""The flexible Delta in Exudyn, with reduced-order (floating frame) bodies."""

import time

import exudyn as exu
import numpy as np
from exudyn import itemInterface as item
from exudyn.FEM import FEMinterface, ObjectFFRFreducedOrderInterface
from scipy import sparse
from scipy.spatial.transform import Rotation

GRAVITY = [0, 0, -9.81]
FITTING = 0.01663
STATIONS = 7
# Each shape is a polynomial in the fraction of the length, its local axis, and its EI.
ARM = (0.15, 0.3288, 4e-4, [([0, 0, 1.5, -0.5], 2, 25.56), ([0, 0, 1.5, -0.5], 1, 284.0)])
FOREARM = (0.4, 0.2466, 7.5e-5, [([0, 1, 0, -2, 1], 2, 4.7925)])


def _turn(order: str, *angles: float) -> np.ndarray:
    return Rotation.from_euler(order, angles if len(angles) > 1 else angles[0]).as_matrix()


def _add_beam(mbs, beam, root, rotation):
    """Four nodes around each station carry the mass; returns the root's and the tip's markers."""
    length, density, damping, shapes = beam
    points, weights = np.polynomial.legendre.leggauss(STATIONS)
    along = np.r_[(points + 1) / 2, 1].repeat(4)
    masses = np.r_[weights / 2, 1e-9].repeat(4) * density * length / 4
    around = np.tile([[0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]], (STATIONS + 1, 1)) * 0.003
    basis, stiffness = np.zeros((len(along), 3, len(shapes))), []
    for k, (coefficients, axis, rigidity) in enumerate(shapes):
        shape = np.polynomial.Polynomial(coefficients)
        basis[:, axis, k] = shape(along)
        basis[:, 0, k] = -around[:, axis] * shape.deriv()(along) / length
        stiffness.append(rigidity / length**3 * (shape.deriv(2) ** 2).integ()(1))
    basis = basis.reshape(-1, len(shapes))
    fem, inverse = FEMinterface(), np.linalg.pinv(basis)
    fem.nodes = {"Position": around + np.outer(along * length, [1, 0, 0])}
    fem.massMatrix = sparse.diags(masses.repeat(3)).tocsr()
    fem.stiffnessMatrix = sparse.csr_matrix(inverse.T * stiffness @ inverse)
    fem.modeBasis = {"matrix": basis, "type": "NormalModes"}
    added = ObjectFFRFreducedOrderInterface(fem).AddObjectFFRFreducedOrder(
        mbs, positionRef=root, rotationMatrixRef=rotation, stiffnessProportionalDamping=damping
    )
    body = added["oFFRFreducedOrder"]
    weight = mbs.AddMarker(item.MarkerBodyMass(bodyNumber=body))
    mbs.AddLoad(item.LoadMassProportional(markerNumber=weight, loadVector=GRAVITY))
    last = {"meshNodeNumbers": list(range(len(along))[-4:]), "weightingFactors": [0.25] * 4}
    tip = mbs.AddMarker(item.MarkerSuperElementRigid(bodyNumber=body, **last))
    return mbs.AddMarker(item.MarkerNodeRigid(nodeNumber=added["nRigidBody"])), tip


def _add_mass(mbs, position, mass):
    node = mbs.AddNode(item.NodePoint(referenceCoordinates=list(position)))
    marker = mbs.AddMarker(item.MarkerNodePosition(nodeNumber=node))
    mbs.AddLoad(item.LoadForceVector(markerNumber=marker, loadVector=np.multiply(GRAVITY, mass)))
    return node, mbs.AddObject(item.ObjectMassPoint(mass=mass, nodeNumber=node)), marker


def _add_limb(mbs, azimuth, motor, centre, platform):
    limb, arm = _turn("Z", azimuth), _turn("ZY", azimuth, motor)
    shoulder = 0.1 * limb[:, 0]
    elbow = shoulder + 0.15 * arm[:, 0]
    x, y, z = limb.T @ (centre + 0.04 * limb[:, 0] - elbow)
    forearm = _turn("ZYZ", azimuth, np.arctan2(-z, x), np.arcsin(y / 0.4))
    hub, arm_tip = _add_beam(mbs, ARM, shoulder, arm)
    root, tip = _add_beam(mbs, FOREARM, elbow, forearm)
    ground, pose = mbs.AddObject(item.ObjectGround()), exu.HT(rotation=arm, translation=shoulder)
    mount = mbs.AddMarker(item.MarkerBodyRigid(bodyNumber=ground, localHT=pose))
    socket = item.MarkerBodyPosition(bodyNumber=platform, localPosition=list(0.04 * limb[:, 0]))
    universal = [1, 1, 1, 1, 0, 0]
    mbs.AddObject(item.ObjectJointGeneric(markerNumbers=[arm_tip, root], constrainedAxes=universal))
    mbs.AddObject(
        item.ObjectJointSpherical(markerNumbers=[root, _add_mass(mbs, elbow, FITTING)[2]])
    )
    mbs.AddObject(item.ObjectJointSpherical(markerNumbers=[tip, mbs.AddMarker(socket)]))
    return mbs.AddObject(
        item.ObjectJointGeneric(markerNumbers=[mount, hub], offsetUserFunction=lambda *a: a[-1])
    )


def simulate(motors: np.ndarray, step: float, centre: np.ndarray, payload: float):
    """The TCP at each row of motor angles, and the CPU seconds of the time integration."""
    container = exu.SystemContainer()
    mbs = container.AddSystem()
    tcp, platform, _ = _add_mass(mbs, centre, 0.1278 + 3 * FITTING + payload)
    drives = [_add_limb(mbs, 2 * np.pi * k / 3, motors[0, k], centre, platform) for k in range(3)]
    position = exu.OutputVariableType.Position
    sensor = mbs.AddSensor(
        item.SensorNode(
            nodeNumber=tcp, outputVariableType=position, storeInternal=True, writeToFile=False
        )
    )
    mbs.Assemble()
    settings = exu.SimulationSettings()
    settings.linearSolver.solverType = exu.LinearSolverType.EigenSparse
    settings.solution.file.write, settings.solution.sensors.writePeriod = False, step
    settings.show.globalTimers, settings.staticSolver.verboseMode = False, 0
    settings.staticSolver.newton.absoluteTolerance = 1e-6
    mbs.SolveStatic(settings, updateInitialValues=True)
    turns = [[[0, 0, 0, 0, turn, 0] for turn in row] for row in (motors - motors[0]).tolist()]

    def turn_motors(mbs, now):
        for drive, turn in zip(drives, turns[round(now / step)], strict=True):
            mbs.SetObjectParameter(drive, "offsetUserFunctionParameters", turn)
        return True

    mbs.SetPreStepUserFunction(turn_motors)
    run = settings.timeIntegration
    run.numberOfSteps, run.endTime = len(motors) - 1, (len(motors) - 1) * step
    run.adaptiveStep, run.verboseMode = False, 0
    run.generalizedAlpha.spectralRadius = 0.7
    run.generalizedAlpha.computeInitialAccelerations = False
    run.newton.useModifiedNewton = True
    run.newton.absoluteTolerance, run.newton.relativeTolerance = 1e-3, 1e-3
    started = time.process_time()
    mbs.SolveDynamic(settings)
    return mbs.GetSensorStoredData(sensor)[:, 1:], time.process_time() - started
