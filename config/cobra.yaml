# The Cobra steam-generator arm on its mezzanine, with the stiffnesses of Calkins (1994).
# The thesis gives no limits, drives or damping: those are chosen for simulation.
format: 1
name: cobra
urdf: ../urdf/cobra.urdf
tcp: {link: tool}
gravity: [0, 0, -9.80665]
damping_time: 0.025

home: {j1: 0.0, j2: 1.3, j3: -1.1, j4: -0.2}

joints:
  mezz_pitch: {springs: {rz: 1760806.6}}
  mezz_roll: {springs: {rx: 42356.46}}
  j1: &motor
    limits: {acceleration: 1.0}
    encoder: {bits: 20}
    drive: {ratio: 160, motor_inertia: 2.0e-4}
  j2: *motor
  j3: {<<: *motor, stiffness: 1340025.6}
  j4: {<<: *motor, stiffness: 36174.22}

beams:  # both bend only in the vertical plane
  mezzanine: {to: [0.381, 0, 0], EIz: 12347.66, mass_per_length: 0}
  upper_arm: {to: [0.6707124, 0, 0], EIz: 11420.14, mass_per_length: 7.196761}

masses:
  elbow_drive: {link: upper_arm, mass: 9.071847, xyz: [0.6707124, 0, 0]}

planner: {speed: 0.3, acceleration: 0.5}
view: {exaggeration: 3}

demo:  # carry 30 lb from tube to tube under a tube sheet
  payload: 13.607771
  dwell: 1.5
  waypoints:
    - [[1.75, -0.45, 1.0], [1.75, -0.45, 1.1]]
    - [[1.75, -0.45, 1.0], [1.45, 0.45, 1.0], [1.45, 0.45, 1.1]]
    - [1.45, 0.45, 1.0]
