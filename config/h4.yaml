# A rigid H4, built out of tolerance, with redundant sensors. After Marquet et al. (2002).
format: 1
name: h4
urdf: ../urdf/h4.urdf
tcp: {link: plate, task: [x, y, z, rz]}

home:  # the plate 0.4 m below the motors
  {motor_1: 0.41298356919, motor_2: 0.41298356919, motor_3: 0.41298356919, motor_4: 0.41298356919,
   elbow_1: 2.1, elbow_2: 2.1, elbow_3: 2.1, elbow_4: 2.1, plate_z: -0.4}

joints:
  motor_1: &motor
    limits: {acceleration: 600}
    encoder: {bits: 20}
    drive: {motor_inertia: 0.01}
  motor_2: *motor
  motor_3: *motor
  motor_4: *motor
  elbow_1: &passive {passive: true}
  elbow_2: *passive
  elbow_3: *passive
  elbow_4: *passive
  swing_1: *passive
  swing_2: *passive
  swing_3: *passive
  swing_4: *passive
  plate_x: *passive
  plate_y: *passive
  plate_z: *passive
  plate_turn: *passive

loops:
  wrist_1: {links: [rod_tip_1, socket_1]}
  wrist_2: {links: [rod_tip_2, socket_2]}
  wrist_3: {links: [rod_tip_3, socket_3]}
  wrist_4: {links: [rod_tip_4, socket_4]}

sensors:  # 14400 counts a turn. The paper has only the gripper's.
  swing_1: &encoder {uncertainty: 1.3e-4, encoder: {resolution: 4.3633e-4}}
  swing_2: *encoder
  swing_3: *encoder
  swing_4: *encoder
  elbow_1: *encoder
  elbow_2: *encoder
  elbow_3: *encoder
  elbow_4: *encoder
  gripper: {<<: *encoder, joint: plate_turn, ratio: 4}

# Rod length, arm length, motor radius and side bar, for each leg: the paper's ranges over √12.
tolerances:
  {rod_end_1.x: 3.75e-3, elbow_1.x: 2.9e-4, motor_1.x: 2.9e-4, socket_mount_1.y: 5.8e-5,
   rod_end_2.x: 3.75e-3, elbow_2.x: 2.9e-4, motor_2.x: 2.9e-4, socket_mount_2.y: 5.8e-5,
   rod_end_3.x: 3.75e-3, elbow_3.x: 2.9e-4, motor_3.x: 2.9e-4, socket_mount_3.y: 5.8e-5,
   rod_end_4.x: 3.75e-3, elbow_4.x: 2.9e-4, motor_4.x: 2.9e-4, socket_mount_4.y: 5.8e-5}

planner: {speed: 1.5, acceleration: 20}
controller: {max_correction: 0.1}

plant:
  errors:  # one draw within the paper's ranges
    {rod_end_1.x: 0.010, elbow_1.x: 6.0e-4, motor_1.x: 5.0e-4, socket_mount_1.y: 1.0e-4,
     rod_end_2.x: -0.003, elbow_2.x: -4.0e-4, motor_2.x: -5.0e-4, socket_mount_2.y: -1.0e-4,
     rod_end_3.x: 0.004, elbow_3.x: 2.0e-4, motor_3.x: -2.0e-4, socket_mount_3.y: -5.0e-5,
     rod_end_4.x: 0.007, elbow_4.x: -1.0e-4, motor_4.x: 3.0e-4, socket_mount_4.y: 5.0e-5}

demo:  # pick, turn and place
  dwell: 0.5
  waypoints:
    - [[-0.1, 0.05, -0.4, 0, 0, -0.3], [0.1, -0.05, -0.4, 0, 0, 0.3], [0.1, -0.05, -0.45, 0, 0, 0.3]]
    - [[0.1, -0.05, -0.4, 0, 0, 0.3], [-0.1, 0.05, -0.4, 0, 0, -0.3], [-0.1, 0.05, -0.45, 0, 0, -0.3]]
