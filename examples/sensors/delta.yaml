# The Delta of delta_pick.csv: the preset with 87 % of its modulus, efforts and an accelerometer.
format: 1
name: delta
urdf: package://flexkin_ros/urdf/delta.urdf
tcp: {link: platform}

home:
  {motor_1: 0.4, motor_2: 0.4, motor_3: 0.4, elbow_1: 1.7, elbow_2: 1.7, elbow_3: 1.7,
   platform_z: -0.4}

joints:
  motor_1: &motor
    limits: {acceleration: 1500}
    encoder: {bits: 20}
    drive: {motor_inertia: 0.002, friction: 0.25}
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
    EIy: 22.237
    EIz: 247.08
    EA: 7.4124e6
    mass_per_length: 0.3288
    damping_time: 4.0e-4
  arm_2: *arm
  arm_3: *arm
  forearm_1: &forearm  # two aluminium platens, 15 x 3 mm
    to: [0.4, 0, 0]
    EIy: 4.1695
    EIz: 104.23
    EA: 5.5593e6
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
  motor_1_effort: {type: effort, joint: motor_1}
  motor_2_effort: {type: effort, joint: motor_2}
  motor_3_effort: {type: effort, joint: motor_3}
  imu: {type: imu, link: platform}
