<?xml version="1.0"?>
<!-- Planar 3PRR with four flexible links: x along the rail, y up. Leg 2 holds the platform's end D;
     legs 1 and 3 hold its end E. -->
<robot name="prr3">
  <material name="frame"><color rgba="0.25 0.27 0.31 1"/></material>
  <material name="aluminium"><color rgba="0.75 0.77 0.8 1"/></material>
  <material name="accent"><color rgba="0.16 0.44 0.72 1"/></material>

  <link name="base_link">
    <visual>
      <origin xyz="0.35 -0.09 0" rpy="0 0 0"/>
      <geometry><box size="1.5 0.04 0.2"/></geometry>
      <material name="frame"/>
    </visual>
  </link>

  <!-- Leg 1 -->
  <link name="carriage_1">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="7"/>
      <inertia ixx="0.02" ixy="0" ixz="0" iyy="0.025" iyz="0" izz="0.008"/>
    </inertial>
    <visual>
      <origin xyz="0 -0.05 0" rpy="0 0 0"/>
      <geometry><box size="0.1 0.04 0.17"/></geometry>
      <material name="accent"/>
    </visual>
    <visual>
      <geometry><cylinder radius="0.032" length="0.17"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="slider_1" type="prismatic">
    <parent link="base_link"/>
    <child link="carriage_1"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.4" upper="1.1" effort="3000" velocity="1"/>
  </joint>
  <link name="leg_1">
    <inertial>
      <origin xyz="0.243 0 0"/>
      <mass value="8.5"/>
      <inertia ixx="0.017708" ixy="0" ixz="0" iyy="0.18324" iyz="0" izz="0.16731"/>
    </inertial>
    <visual>
      <origin xyz="0.243 0 0" rpy="0 0 0"/>
      <geometry><box size="0.486 0.05 0.15"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="foot_1" type="revolute">
    <parent link="carriage_1"/>
    <child link="leg_1"/>
    <axis xyz="0 0 1"/>
    <limit lower="0" upper="3.141592653589793" effort="0" velocity="0"/>
  </joint>
  <link name="leg_tip_1"/>
  <joint name="leg_end_1" type="fixed">
    <parent link="leg_1"/>
    <child link="leg_tip_1"/>
    <origin xyz="0.486 0 0" rpy="0 0 0"/>
  </joint>

  <!-- Leg 2 -->
  <link name="carriage_2">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="7"/>
      <inertia ixx="0.02" ixy="0" ixz="0" iyy="0.025" iyz="0" izz="0.008"/>
    </inertial>
    <visual>
      <origin xyz="0 -0.05 0" rpy="0 0 0"/>
      <geometry><box size="0.1 0.04 0.17"/></geometry>
      <material name="accent"/>
    </visual>
    <visual>
      <geometry><cylinder radius="0.032" length="0.17"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="slider_2" type="prismatic">
    <parent link="base_link"/>
    <child link="carriage_2"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.4" upper="1.1" effort="3000" velocity="1"/>
  </joint>
  <link name="leg_2">
    <inertial>
      <origin xyz="0.25 0 0"/>
      <mass value="9.847"/>
      <inertia ixx="0.020515" ixy="0" ixz="0" iyy="0.22361" iyz="0" izz="0.20515"/>
    </inertial>
    <visual>
      <origin xyz="0.25 0 0" rpy="0 0 0"/>
      <geometry><box size="0.5 0.05 0.15"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="foot_2" type="revolute">
    <parent link="carriage_2"/>
    <child link="leg_2"/>
    <axis xyz="0 0 1"/>
    <limit lower="0" upper="3.141592653589793" effort="0" velocity="0"/>
  </joint>

  <!-- Leg 3 -->
  <link name="carriage_3">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="7"/>
      <inertia ixx="0.02" ixy="0" ixz="0" iyy="0.025" iyz="0" izz="0.008"/>
    </inertial>
    <visual>
      <origin xyz="0 -0.05 0" rpy="0 0 0"/>
      <geometry><box size="0.1 0.04 0.17"/></geometry>
      <material name="accent"/>
    </visual>
    <visual>
      <geometry><cylinder radius="0.032" length="0.17"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="slider_3" type="prismatic">
    <parent link="base_link"/>
    <child link="carriage_3"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.4" upper="1.1" effort="3000" velocity="1"/>
  </joint>
  <link name="leg_3">
    <inertial>
      <origin xyz="0.2535 0 0"/>
      <mass value="10.842"/>
      <inertia ixx="0.022587" ixy="0" ixz="0" iyy="0.25257" iyz="0" izz="0.23224"/>
    </inertial>
    <visual>
      <origin xyz="0.2535 0 0" rpy="0 0 0"/>
      <geometry><box size="0.507 0.05 0.15"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="foot_3" type="revolute">
    <parent link="carriage_3"/>
    <child link="leg_3"/>
    <axis xyz="0 0 1"/>
    <limit lower="0" upper="3.141592653589793" effort="0" velocity="0"/>
  </joint>
  <link name="leg_tip_3"/>
  <joint name="leg_end_3" type="fixed">
    <parent link="leg_3"/>
    <child link="leg_tip_3"/>
    <origin xyz="0.507 0 0" rpy="0 0 0"/>
  </joint>

  <!-- Platform, from D to E -->
  <link name="platform">
    <inertial>
      <origin xyz="0.1575 0 0"/>
      <mass value="15.2425"/>
      <inertia ixx="0.031755" ixy="0" ixz="0" iyy="0.15462" iyz="0" izz="0.12604"/>
    </inertial>
    <visual>
      <origin xyz="0.1575 0 0" rpy="0 0 0"/>
      <geometry><box size="0.315 0.05 0.15"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <geometry><cylinder radius="0.032" length="0.17"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="pin_d" type="continuous">
    <parent link="leg_2"/>
    <child link="platform"/>
    <origin xyz="0.5 0 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="platform_tip">
    <visual>
      <geometry><cylinder radius="0.032" length="0.17"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="platform_end" type="fixed">
    <parent link="platform"/>
    <child link="platform_tip"/>
    <origin xyz="0.315 0 0" rpy="0 0 0"/>
  </joint>

  <!-- A massless pointer from D to E, so that the tool turns with the chord of the bent platform. -->
  <link name="tool"/>
  <joint name="chord_angle" type="continuous">
    <parent link="leg_2"/>
    <child link="tool"/>
    <origin xyz="0.5 0 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="chord_tip"/>
  <joint name="chord_stretch" type="prismatic">
    <parent link="tool"/>
    <child link="chord_tip"/>
    <origin xyz="0.315 0 0" rpy="0 0 0"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.01" upper="0.01" effort="0" velocity="0"/>
  </joint>
</robot>
