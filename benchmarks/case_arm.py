"""Forward and inverse kinematics of a six-joint arm, against Pinocchio and PyNite."""

import harness
import numpy as np
from harness import best_time, duration, memory, reference, require, side_by_side

Q = np.array([0.755802, 0.371255, 0.505336, 2.422268, 2.848451, -0.675703])
PAYLOAD = 1.184
POSES = np.random.default_rng(0).uniform(-3, 3, (1000, 6))


def flexkin():
    import flexkin_ros

    robot = flexkin_ros.load(reference("arms/ur_like_6r/arm.yaml"))
    robot.compile()
    target, seed = robot.forward(Q, PAYLOAD).tcp, Q + 0.01
    rigid = robot.forward(Q, rigid=True)
    single = best_time(lambda: robot.forward(Q, PAYLOAD))
    return single, {
        "single": single,
        "batch": best_time(lambda: robot.forward(POSES, PAYLOAD)) / len(POSES),
        "inverse": best_time(lambda: robot.inverse(target, seed, PAYLOAD)),
        "round_trip": np.abs(robot.inverse(target, seed, PAYLOAD) - Q).max(),
        "rigid": np.r_[rigid.tcp.ravel(), rigid.efforts],
        "sag": (target - rigid.tcp)[:3, 3],
    }


def pinocchio():
    import pinocchio as pin

    model = pin.buildModelFromUrdf(str(reference("arms/ur_like_6r/arm.urdf")))
    data = model.createData()

    def work():
        pin.framesForwardKinematics(model, data, Q)
        return pin.computeGeneralizedGravity(model, data, Q)

    seconds = best_time(work)
    return seconds, np.r_[data.oMf[model.getFrameId("tool0")].homogeneous.ravel(), work()]


def pynite():
    """Times the solve alone, dense or sparse, without its checks; the frame is built beforehand."""
    from pynite_arm import build_frame

    frame = build_frame(reference("arms/ur_like_6r/arm.yaml"), Q, PAYLOAD)
    seconds = min(
        best_time(lambda sparse=sparse: frame.analyze_linear(check_stability=False, sparse=sparse))
        for sparse in (False, True)
    )
    tcp = frame.nodes["tcp"]
    return seconds, np.array([move["Combo 1"] for move in (tcp.DX, tcp.DY, tcp.DZ)])


def run() -> None:
    ours, rigid, frame = side_by_side(flexkin, pinocchio, pynite, rounds=5)
    (_, mine), (pin_time, pin_answer), (fe_time, fe_sag) = ours.value, rigid.value, frame.value
    rigid_gap = np.abs(mine["rigid"] - pin_answer).max()
    sag_gap = np.linalg.norm(mine["sag"] - fe_sag) / np.linalg.norm(fe_sag)
    require(rigid_gap < 1e-9, f"Pinocchio by {rigid_gap}")
    require(sag_gap < 0.02, f"PyNite by {sag_gap:.1%}")  # its solve is linear; ours is not
    require(mine["round_trip"] < 1e-8, "IK and FK")

    def slower(work, seconds, name, peer, *rest):
        ratio = f"{seconds / peer:.1f} x its time"
        return work, duration(seconds), f"{name} {duration(peer)}", ratio, *rest

    same, faster = (f"rigid: {rigid_gap:.0e}", memory(ours, rigid)), fe_time / mine["single"]
    back = f"{mine['round_trip']:.0e} rad", memory(ours)
    rows = [
        slower("`forward`, one call", mine["single"], "Pinocchio", pin_time, *same),
        slower("`forward`, per pose of 1,000", mine["batch"], "Pinocchio", pin_time, *same),
        (
            *("`forward`, one call", duration(mine["single"]), f"PyNite {duration(fe_time)}"),
            f"{faster:,.0f} x faster",
            *(f"{sag_gap:.2%} of the sag", memory(ours, frame)),
        ),
        slower("`inverse`, seed 0.01 rad off", mine["inverse"], "`forward`", mine["single"], *back),
    ]
    harness.print_table(harness.PEER_COLUMNS, rows)
