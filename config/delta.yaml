# A Delta whose upper arms and forearms bend. Geometry after Bengoa et al. (2017).
format: 1
name: delta
urdf: ../urdf/delta.urdf
tcp: {link: platform}

home:
  {motor_1: 0.4, motor_2: 0.4, motor_3: 0.4, elbow_1: 1.7, elbow_2: 1.7, elbow_3: 1.7,
   platform_z: -0.4}

joints:
  motor_1: &motor
    limits: {acceleration: 1500}
    encoder: {bits: 20}
    drive: {motor_inertia: 0.002}
  motor_2: *motor
  motor_3: *motor
  elbow_1: &passive {passive: true}
  elbow_2: *passive
  elbow_3: *passive
  swing_1: *passive
  swing_2: *passive
  swing_3: *passive
  platform_x: *passive
  platform_y: *passive
  platform_z: *passive

beams:
  arm_1: &arm  # aluminium, 20 x 6 mm
    to: [0.15, 0, 0]
    EIy: 25.56
    EIz: 284.0
    EA: 8.52e6
    mass_per_length: 0.3288
    damping_time: 4.0e-4
  arm_2: *arm
  arm_3: *arm
  forearm_1: &forearm  # two aluminium platens, 15 x 3 mm
    to: [0.4, 0, 0]
    EIy: 4.7925
    EIz: 119.8
    EA: 6.39e6
    mass_per_length: 0.2466
    damping_time: 7.5e-5
    ends: pinned-pinned
    modes: {y: 1, z: 3}
  forearm_2: *forearm
  forearm_3: *forearm

loops:
  wrist_1: {links: [forearm_tip_1, socket_1]}
  wrist_2: {links: [forearm_tip_2, socket_2]}
  wrist_3: {links: [forearm_tip_3, socket_3]}

sensors:
  elbow_1: &encoder {uncertainty: 5.0e-4, encoder: {bits: 20}}
  elbow_2: *encoder
  elbow_3: *encoder
  swing_1: *encoder
  swing_2: *encoder
  swing_3: *encoder
  # The pitch of the forearm's tip in the plane of its limb.
  wrist_1: &wrist {<<: *encoder, type: angle, axis: [0, 1, 0], links: [limb_1, forearm_tip_1]}
  wrist_2: {<<: *wrist, links: [limb_2, forearm_tip_2]}
  wrist_3: {<<: *wrist, links: [limb_3, forearm_tip_3]}

estimator: {force: 30, acceleration: 30}
planner: {speed: 1.5, acceleration: 20}
plant: {payload: 0.5, step: 0.001}

demo:  # pick and place: 25 mm up, 305 mm across, 25 mm down
  dwell: 0.8
  damping: true
  waypoints:
    - [[-0.1433, -0.0522, -0.375], [0.1433, 0.0522, -0.375], [0.1433, 0.0522, -0.4]]
    - [[0.1433, 0.0522, -0.375], [-0.1433, -0.0522, -0.375], [-0.1433, -0.0522, -0.4]]
