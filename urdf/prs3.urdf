<?xml version="1.0"?>
<!-- Compliant 3PRS with the dimensions of Ruiz et al. (2022). Each flexure ball joint is three
     revolutes: bending in the leg's plane (m), bending across it (n), and torsion (l). -->
<robot name="prs3">
  <material name="frame"><color rgba="0.25 0.27 0.31 1"/></material>
  <material name="aluminium"><color rgba="0.75 0.77 0.8 1"/></material>
  <material name="accent"><color rgba="0.16 0.44 0.72 1"/></material>

  <link name="base_link">
    <visual>
      <origin xyz="0 0 -0.032" rpy="0 0 0"/>
      <geometry><cylinder radius="0.17" length="0.008"/></geometry>
      <material name="frame"/>
    </visual>
  </link>

  <!-- Leg 1 -->
  <link name="rail_1">
    <visual>
      <origin xyz="0.025 0 -0.022" rpy="0 0 0"/>
      <geometry><box size="0.12 0.03 0.012"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="-0.022 0.0375 -0.016" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.012" length="0.045"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="mount_1" type="fixed">
    <parent link="base_link"/>
    <child link="rail_1"/>
    <origin xyz="0.125137 0 0" rpy="0 0 3.141592653589793"/>
  </joint>
  <link name="carriage_1">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.204"/>
      <inertia ixx="3e-05" ixy="0" ixz="0" iyy="3e-05" iyz="0" izz="5e-05"/>
    </inertial>
    <visual>
      <origin xyz="0 0 -0.01" rpy="0 0 0"/>
      <geometry><box size="0.04 0.036 0.012"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="slider_1" type="prismatic">
    <parent link="rail_1"/>
    <child link="carriage_1"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.005" upper="0.005" effort="500" velocity="0.05"/>
  </joint>
  <link name="bar_1">
    <inertial>
      <origin xyz="0.0546075 0 0"/>
      <mass value="0.028"/>
      <inertia ixx="5e-07" ixy="0" ixz="0" iyy="2.36e-05" iyz="0" izz="2.36e-05"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.004" length="0.016"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="0.0505 0 0" rpy="0 0 0"/>
      <geometry><box size="0.093 0.012 0.009"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="0.103 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.0025" length="0.014"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="hinge_1" type="revolute">
    <parent link="carriage_1"/>
    <child link="bar_1"/>
    <axis xyz="0 -1 0"/>
    <limit lower="0.6" upper="1.0" effort="0" velocity="0"/>
  </joint>
  <link name="cross_m_1"/>
  <joint name="ball_m_1" type="revolute">
    <parent link="bar_1"/>
    <child link="cross_m_1"/>
    <origin xyz="0.109215 0 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>
  <link name="cross_n_1"/>
  <joint name="ball_n_1" type="revolute">
    <parent link="cross_m_1"/>
    <child link="cross_n_1"/>
    <axis xyz="0 0 1"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>
  <link name="tip_1">
    <visual>
      <geometry><sphere radius="0.005"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="ball_l_1" type="revolute">
    <parent link="cross_n_1"/>
    <child link="tip_1"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>

  <!-- Leg 2 -->
  <link name="rail_2">
    <visual>
      <origin xyz="0.025 0 -0.022" rpy="0 0 0"/>
      <geometry><box size="0.12 0.03 0.012"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="-0.022 0.0375 -0.016" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.012" length="0.045"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="mount_2" type="fixed">
    <parent link="base_link"/>
    <child link="rail_2"/>
    <origin xyz="-0.0625685 0.1083718209533733 0" rpy="0 0 -1.0471975511965976"/>
  </joint>
  <link name="carriage_2">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.204"/>
      <inertia ixx="3e-05" ixy="0" ixz="0" iyy="3e-05" iyz="0" izz="5e-05"/>
    </inertial>
    <visual>
      <origin xyz="0 0 -0.01" rpy="0 0 0"/>
      <geometry><box size="0.04 0.036 0.012"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="slider_2" type="prismatic">
    <parent link="rail_2"/>
    <child link="carriage_2"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.005" upper="0.005" effort="500" velocity="0.05"/>
  </joint>
  <link name="bar_2">
    <inertial>
      <origin xyz="0.0546075 0 0"/>
      <mass value="0.028"/>
      <inertia ixx="5e-07" ixy="0" ixz="0" iyy="2.36e-05" iyz="0" izz="2.36e-05"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.004" length="0.016"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="0.0505 0 0" rpy="0 0 0"/>
      <geometry><box size="0.093 0.012 0.009"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="0.103 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.0025" length="0.014"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="hinge_2" type="revolute">
    <parent link="carriage_2"/>
    <child link="bar_2"/>
    <axis xyz="0 -1 0"/>
    <limit lower="0.6" upper="1.0" effort="0" velocity="0"/>
  </joint>
  <link name="cross_m_2"/>
  <joint name="ball_m_2" type="revolute">
    <parent link="bar_2"/>
    <child link="cross_m_2"/>
    <origin xyz="0.109215 0 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>
  <link name="cross_n_2"/>
  <joint name="ball_n_2" type="revolute">
    <parent link="cross_m_2"/>
    <child link="cross_n_2"/>
    <axis xyz="0 0 1"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>
  <link name="tip_2">
    <visual>
      <geometry><sphere radius="0.005"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="ball_l_2" type="revolute">
    <parent link="cross_n_2"/>
    <child link="tip_2"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>

  <!-- Leg 3 -->
  <link name="rail_3">
    <visual>
      <origin xyz="0.025 0 -0.022" rpy="0 0 0"/>
      <geometry><box size="0.12 0.03 0.012"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="-0.022 0.0375 -0.016" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.012" length="0.045"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="mount_3" type="fixed">
    <parent link="base_link"/>
    <child link="rail_3"/>
    <origin xyz="-0.0625685000000001 -0.1083718209533733 0" rpy="0 0 1.0471975511965976"/>
  </joint>
  <link name="carriage_3">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.204"/>
      <inertia ixx="3e-05" ixy="0" ixz="0" iyy="3e-05" iyz="0" izz="5e-05"/>
    </inertial>
    <visual>
      <origin xyz="0 0 -0.01" rpy="0 0 0"/>
      <geometry><box size="0.04 0.036 0.012"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="slider_3" type="prismatic">
    <parent link="rail_3"/>
    <child link="carriage_3"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.005" upper="0.005" effort="500" velocity="0.05"/>
  </joint>
  <link name="bar_3">
    <inertial>
      <origin xyz="0.0546075 0 0"/>
      <mass value="0.028"/>
      <inertia ixx="5e-07" ixy="0" ixz="0" iyy="2.36e-05" iyz="0" izz="2.36e-05"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.004" length="0.016"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="0.0505 0 0" rpy="0 0 0"/>
      <geometry><box size="0.093 0.012 0.009"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="0.103 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.0025" length="0.014"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="hinge_3" type="revolute">
    <parent link="carriage_3"/>
    <child link="bar_3"/>
    <axis xyz="0 -1 0"/>
    <limit lower="0.6" upper="1.0" effort="0" velocity="0"/>
  </joint>
  <link name="cross_m_3"/>
  <joint name="ball_m_3" type="revolute">
    <parent link="bar_3"/>
    <child link="cross_m_3"/>
    <origin xyz="0.109215 0 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>
  <link name="cross_n_3"/>
  <joint name="ball_n_3" type="revolute">
    <parent link="cross_m_3"/>
    <child link="cross_n_3"/>
    <axis xyz="0 0 1"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>
  <link name="tip_3">
    <visual>
      <geometry><sphere radius="0.005"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="ball_l_3" type="revolute">
    <parent link="cross_n_3"/>
    <child link="tip_3"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.3" upper="0.3" effort="0" velocity="0"/>
  </joint>

  <!-- The tree reaches the platform through leg 1; the description welds the others to it. -->
  <link name="platform">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.153"/>
      <inertia ixx="6.834e-05" ixy="0" ixz="0" iyy="6.834e-05" iyz="0" izz="0.0001309"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0.006" rpy="0 0 0"/>
      <geometry><cylinder radius="0.052" length="0.008"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="seat_1" type="fixed">
    <parent link="tip_1"/>
    <child link="platform"/>
    <origin xyz="0.0338774858866475 0 -0.0338774858866475" rpy="0 -0.7853981633974483 3.141592653589793"/>
  </joint>
  <link name="socket_2"/>
  <joint name="seat_2" type="fixed">
    <parent link="platform"/>
    <child link="socket_2"/>
    <origin xyz="-0.023955 0.0414912770953125 0" rpy="0 -0.7853981633974483 -1.0471975511965976"/>
  </joint>
  <link name="socket_3"/>
  <joint name="seat_3" type="fixed">
    <parent link="platform"/>
    <child link="socket_3"/>
    <origin xyz="-0.023955 -0.0414912770953124 0" rpy="0 -0.7853981633974483 1.0471975511965976"/>
  </joint>
</robot>
