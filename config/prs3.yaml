# A compliant 3PRS: flexure hinges, driven through toothed belts. After Ruiz et al. (2022).
format: 1
name: prs3
urdf: ../urdf/prs3.urdf
tcp: {link: platform, task: [z, rx, ry]}  # x, y and yaw are parasitic
gravity: [0, 0, -9.81]

joints:
  slider_1: &slider
    stiffness: 5.0e5  # the belt; chosen, as the paper gives none
    damping: 17.1336  # 1.085e-5 N m s/rad at the motor
    limits: {acceleration: 0.5}
    encoder: {resolution: 1.0e-7}
    drive:
      ratio: 1256.6370614359173  # a 14:1 gear, then 70 mm a turn
      motor_inertia: 1.423e-4
      load_inertia: 4.817e-8
      motor_damping: 0.003
      torque_constant: 0.0302
      position_gain: 65
      velocity_gain: 1
      integral_gain: 8
      position_period: 0.005
  slider_2: *slider
  slider_3: *slider
  # A hinge's position is its bar's elevation.
  hinge_1: &hinge {passive: true, stiffness: 98.37, rest: 0.7853981633974483}
  hinge_2: *hinge
  hinge_3: *hinge
  ball_m_1: &bending {passive: true, stiffness: 32.665}
  ball_m_2: *bending
  ball_m_3: *bending
  ball_n_1: *bending
  ball_n_2: *bending
  ball_n_3: *bending
  ball_l_1: &torsion {passive: true, stiffness: 24.46}
  ball_l_2: *torsion
  ball_l_3: *torsion

loops:
  leg_2: {type: weld, links: [tip_2, socket_2]}
  leg_3: {type: weld, links: [tip_3, socket_3]}

planner: {speed: 0.01, acceleration: 0.05}
view: {exaggeration: 30}

demo:  # the design's range: 2 mm up and down, then 1 degree about each axis
  dwell: 0.4
  waypoints:
    - [0, 0, 0.0792, 0, 0, 0]
    - [0, 0, 0.0752, 0, 0, 0]
    - [0, 0, 0.0772, 0.0175, 0, 0]
    - [0, 0, 0.0772, 0, 0.0175, 0]
    - [0, 0, 0.0772, -0.0175, 0, 0]
    - [0, 0, 0.0772, 0, -0.0175, 0]
