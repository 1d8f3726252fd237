# A flexible five-bar picker. docs/closed-loops.md walks through this file.
format: 1
urdf: five_bar.urdf
tcp: {link: tip_right, task: [x, z]}

# The elbows are rough guesses. They choose the assembly with the tool below them.
home: {motor_right: 0.5, motor_left: 2.6416, elbow_right: 1.8, elbow_left: -1.8}

joints:
  motor_right: &motor
    limits: {acceleration: 400}
    encoder: {bits: 20}
    drive: {motor_inertia: 0.004}
  motor_left: *motor
  elbow_right: {passive: true}
  elbow_left: {passive: true}

loops:
  tool_pin: {type: hinge, axis: [0, 1, 0], links: [tip_right, tip_left]}

beams:
  arm_right: &arm
    to: [0.2, 0, 0]
    section: {shape: rectangle, width: 0.025, height: 0.006}
    material: &aluminium {youngs_modulus: 7.0e10, density: 2700}
    damping_time: 4.0e-4
  arm_left: *arm
  rod_right: &rod
    to: [0.4, 0, 0]
    section: {shape: tube, outer_diameter: 0.012, wall: 0.001}
    material: *aluminium
    damping_time: 1.0e-4
  rod_left: *rod

sensors:
  elbow_right: &encoder {uncertainty: 1.0e-4, encoder: {bits: 20}}
  elbow_left: *encoder

estimator: {force: 30, acceleration: 5}
planner: {speed: 1.0, acceleration: 8}
plant: {payload: 0.5}

demo:
  dwell: 0.5
  waypoints:
    - [[-0.12, 0, -0.39], [0.12, 0, -0.39], [0.12, 0, -0.43]]
    - [[0.12, 0, -0.39], [-0.12, 0, -0.39], [-0.12, 0, -0.43]]
