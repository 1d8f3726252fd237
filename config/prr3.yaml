# A planar, non-symmetric 3PRR whose three legs and platform all bend and stretch.
format: 1
name: prr3
urdf: ../urdf/prr3.urdf
tcp: {link: tool, task: [x, y, rz]}
gravity: [0, -9.81, 0]
damping_time: 0

home:  # D at (0, 0.4), with the platform level
  {slider_1: 0.0389637704938, slider_2: 0.3, slider_3: 0.626526884875,
   foot_1: 0.97, foot_2: 2.21, foot_3: 2.23, pin_d: -2.21, chord_angle: -2.21}

joints:
  slider_1: &slider
    limits: {acceleration: 10}
    encoder: {resolution: 1.0e-8}
  slider_2: *slider
  slider_3: *slider
  foot_1: &passive {passive: true}
  foot_2: *passive
  foot_3: *passive
  pin_d: *passive
  chord_angle: *passive
  chord_stretch: *passive

beams:  # uniform, with the densities that give the paper's masses
  leg_1: &link
    to: [0.486, 0, 0]
    section: {shape: rectangle, width: 0.15, height: 0.05, up: [0, 1, 0]}
    material: {youngs_modulus: 7.0e10, density: 2331.96159122}
    rigid: [EIz, GJ]  # a planar model
  leg_2:
    <<: *link
    to: [0.5, 0, 0]
    material: {youngs_modulus: 7.0e10, density: 2625.86666667}
  leg_3:
    <<: *link
    to: [0.507, 0, 0]
    material: {youngs_modulus: 7.0e10, density: 2851.28205128}
  platform:
    <<: *link
    to: [0.315, 0, 0]
    material: {youngs_modulus: 7.0e10, density: 6451.85185185}

loops:
  pin_e1: {links: [leg_tip_1, platform_tip]}
  pin_e3: {links: [leg_tip_3, platform_tip]}
  chord: {links: [chord_tip, platform_tip]}

estimator: {force: 300, acceleration: 10}
planner: {speed: 0.3, acceleration: 1.5}
view: {exaggeration: 10000}

demo:
  dwell: 0.4
  waypoints:
    - [0.1, 0.35, 0, 0, 0, 0.2]
    - [0, 0.3, 0, 0, 0, 0]
    - [-0.1, 0.42, 0, 0, 0, -0.25]
    - [0, 0.4, 0, 0, 0, 0]
