# Fitted to 80 positions of m.csv.
# The position error falls from 4.96 to 1.53 mm RMS.
format: 1
urdf: arm.urdf
tcp:
  link: tool0
  xyz: [0.0, 0.0, -0.002884876]
home: {j2: -0.5, j3: 1.0}
joints:
  j2:
    stiffness: 3023.252
    offset:
      xyz: [4.2066e-05, 7.235e-06, -0.000491312]
      rpy: [5.2531e-05, 0.000304259, 5.1909e-05]
  j3:
    stiffness: 300.1641
    offset:
      xyz: [0.000107221, 7.207e-06, -0.00341739]
      rpy: [-3.8809e-05, 7.13e-06, -2.5511e-05]
  j1:
    offset:
      xyz: [-0.000102594, -0.00012726, -0.000491284]
      rpy: [-0.000217643, 1.4247e-05, 5.1908e-05]
