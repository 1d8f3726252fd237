<?xml version="1.0"?>
<!-- H4 robot after Marquet et al. (2002), who give no dimensions: all lengths and masses are
     chosen. Each parallelogram is one rod. -->
<robot name="h4">
  <material name="frame"><color rgba="0.25 0.27 0.31 1"/></material>
  <material name="aluminium"><color rgba="0.75 0.77 0.8 1"/></material>
  <material name="accent"><color rgba="0.16 0.44 0.72 1"/></material>

  <link name="base_link">
    <visual>
      <origin xyz="0 -0.06 0.046"/>
      <geometry><box size="0.48 0.38 0.012"/></geometry>
      <material name="frame"/>
    </visual>
  </link>

  <!-- The parallelograms keep the side bars parallel to y; three massless slides and two mimic
       joints stand in for that. -->
  <link name="carriage_x"/>
  <joint name="plate_x" type="prismatic">
    <parent link="base_link"/>
    <child link="carriage_x"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.8" upper="0.8" effort="0" velocity="0"/>
  </joint>
  <link name="carriage_y"/>
  <joint name="plate_y" type="prismatic">
    <parent link="carriage_x"/>
    <child link="carriage_y"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.8" upper="0.8" effort="0" velocity="0"/>
  </joint>
  <link name="carriage_z"/>
  <joint name="plate_z" type="prismatic">
    <parent link="carriage_y"/>
    <child link="carriage_z"/>
    <axis xyz="0 0 1"/>
    <limit lower="-0.8" upper="0.8" effort="0" velocity="0"/>
  </joint>
  <link name="plate">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.3"/>
      <inertia ixx="2e-05" ixy="0" ixz="0" iyy="0.00037" iyz="0" izz="0.00038"/>
    </inertial>
    <visual>
      <geometry><box size="0.12 0.024 0.012"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="plate_turn" type="revolute">
    <parent link="carriage_z"/>
    <child link="plate"/>
    <axis xyz="0 0 1"/>
    <limit lower="-0.8" upper="0.8" effort="0" velocity="0"/>
  </joint>
  <link name="side_a">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.15"/>
      <inertia ixx="0.00018" ixy="0" ixz="0" iyy="5e-06" iyz="0" izz="0.00018"/>
    </inertial>
    <visual>
      <geometry><box size="0.016 0.12 0.016"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="pivot_a" type="continuous">
    <parent link="plate"/>
    <child link="side_a"/>
    <origin xyz="0.06 0 0"/>
    <axis xyz="0 0 1"/>
    <mimic joint="plate_turn" multiplier="-1"/>
  </joint>
  <link name="side_b">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.15"/>
      <inertia ixx="0.00018" ixy="0" ixz="0" iyy="5e-06" iyz="0" izz="0.00018"/>
    </inertial>
    <visual>
      <geometry><box size="0.016 0.12 0.016"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="pivot_b" type="continuous">
    <parent link="plate"/>
    <child link="side_b"/>
    <origin xyz="-0.06 0 0"/>
    <axis xyz="0 0 1"/>
    <mimic joint="plate_turn" multiplier="-1"/>
  </joint>
  <!-- Gears turn the gripper four times as far as the plate that carries it. -->
  <link name="gripper_head">
    <inertial>
      <origin xyz="0 0 -0.015"/>
      <mass value="0.1"/>
      <inertia ixx="2e-05" ixy="0" ixz="0" iyy="2e-05" iyz="0" izz="2e-05"/>
    </inertial>
    <visual>
      <origin xyz="0 0 -0.014"/>
      <geometry><cylinder radius="0.014" length="0.016"/></geometry>
      <material name="accent"/>
    </visual>
    <visual>
      <origin xyz="0 0 -0.026"/>
      <geometry><box size="0.05 0.008 0.008"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="gripper_gear" type="continuous">
    <parent link="plate"/>
    <child link="gripper_head"/>
    <axis xyz="0 0 1"/>
    <mimic joint="plate_turn" multiplier="3"/>
  </joint>

  <!-- Leg 1 -->
  <link name="limb_1">
    <visual>
      <origin xyz="0 0.052 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.04" length="0.07"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="mount_1" type="fixed">
    <parent link="base_link"/>
    <child link="limb_1"/>
    <origin xyz="0.2 0.06 0"/>
  </joint>
  <link name="arm_1">
    <inertial>
      <origin xyz="0.13 0 0"/>
      <mass value="0.3"/>
      <inertia ixx="3e-05" ixy="0" ixz="0" iyy="0.0017" iyz="0" izz="0.0017"/>
    </inertial>
    <visual>
      <origin xyz="0.13 0 0"/>
      <geometry><box size="0.26 0.024 0.02"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="motor_1" type="revolute">
    <parent link="limb_1"/>
    <child link="arm_1"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.6" upper="1.5" effort="60" velocity="20"/>
  </joint>
  <link name="cross_1">
    <visual>
      <geometry><sphere radius="0.016"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="elbow_1" type="continuous">
    <parent link="arm_1"/>
    <child link="cross_1"/>
    <origin xyz="0.26 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="rod_1">
    <inertial>
      <origin xyz="0.24 0 0"/>
      <mass value="0.12"/>
      <inertia ixx="3e-06" ixy="0" ixz="0" iyy="0.0023" iyz="0" izz="0.0023"/>
    </inertial>
    <visual>
      <origin xyz="0.24 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.006" length="0.48"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="swing_1" type="continuous">
    <parent link="cross_1"/>
    <child link="rod_1"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="rod_tip_1"/>
  <joint name="rod_end_1" type="fixed">
    <parent link="rod_1"/>
    <child link="rod_tip_1"/>
    <origin xyz="0.48 0 0"/>
  </joint>
  <link name="socket_1">
    <visual>
      <geometry><sphere radius="0.012"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="socket_mount_1" type="fixed">
    <parent link="side_a"/>
    <child link="socket_1"/>
    <origin xyz="0 0.06 0"/>
  </joint>

  <!-- Leg 2 -->
  <link name="limb_2">
    <visual>
      <origin xyz="0 -0.052 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.04" length="0.07"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="mount_2" type="fixed">
    <parent link="base_link"/>
    <child link="limb_2"/>
    <origin xyz="-0.2 0.06 0" rpy="0 0 3.141592653589793"/>
  </joint>
  <link name="arm_2">
    <inertial>
      <origin xyz="0.13 0 0"/>
      <mass value="0.3"/>
      <inertia ixx="3e-05" ixy="0" ixz="0" iyy="0.0017" iyz="0" izz="0.0017"/>
    </inertial>
    <visual>
      <origin xyz="0.13 0 0"/>
      <geometry><box size="0.26 0.024 0.02"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="motor_2" type="revolute">
    <parent link="limb_2"/>
    <child link="arm_2"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.6" upper="1.5" effort="60" velocity="20"/>
  </joint>
  <link name="cross_2">
    <visual>
      <geometry><sphere radius="0.016"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="elbow_2" type="continuous">
    <parent link="arm_2"/>
    <child link="cross_2"/>
    <origin xyz="0.26 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="rod_2">
    <inertial>
      <origin xyz="0.24 0 0"/>
      <mass value="0.12"/>
      <inertia ixx="3e-06" ixy="0" ixz="0" iyy="0.0023" iyz="0" izz="0.0023"/>
    </inertial>
    <visual>
      <origin xyz="0.24 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.006" length="0.48"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="swing_2" type="continuous">
    <parent link="cross_2"/>
    <child link="rod_2"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="rod_tip_2"/>
  <joint name="rod_end_2" type="fixed">
    <parent link="rod_2"/>
    <child link="rod_tip_2"/>
    <origin xyz="0.48 0 0"/>
  </joint>
  <link name="socket_2">
    <visual>
      <geometry><sphere radius="0.012"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="socket_mount_2" type="fixed">
    <parent link="side_b"/>
    <child link="socket_2"/>
    <origin xyz="0 0.06 0"/>
  </joint>

  <!-- Leg 3 -->
  <link name="limb_3">
    <visual>
      <origin xyz="0 -0.052 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.04" length="0.07"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="mount_3" type="fixed">
    <parent link="base_link"/>
    <child link="limb_3"/>
    <origin xyz="-0.06 -0.2 0" rpy="0 0 -1.5707963267948966"/>
  </joint>
  <link name="arm_3">
    <inertial>
      <origin xyz="0.13 0 0"/>
      <mass value="0.3"/>
      <inertia ixx="3e-05" ixy="0" ixz="0" iyy="0.0017" iyz="0" izz="0.0017"/>
    </inertial>
    <visual>
      <origin xyz="0.13 0 0"/>
      <geometry><box size="0.26 0.024 0.02"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="motor_3" type="revolute">
    <parent link="limb_3"/>
    <child link="arm_3"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.6" upper="1.5" effort="60" velocity="20"/>
  </joint>
  <link name="cross_3">
    <visual>
      <geometry><sphere radius="0.016"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="elbow_3" type="continuous">
    <parent link="arm_3"/>
    <child link="cross_3"/>
    <origin xyz="0.26 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="rod_3">
    <inertial>
      <origin xyz="0.24 0 0"/>
      <mass value="0.12"/>
      <inertia ixx="3e-06" ixy="0" ixz="0" iyy="0.0023" iyz="0" izz="0.0023"/>
    </inertial>
    <visual>
      <origin xyz="0.24 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.006" length="0.48"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="swing_3" type="continuous">
    <parent link="cross_3"/>
    <child link="rod_3"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="rod_tip_3"/>
  <joint name="rod_end_3" type="fixed">
    <parent link="rod_3"/>
    <child link="rod_tip_3"/>
    <origin xyz="0.48 0 0"/>
  </joint>
  <link name="socket_3">
    <visual>
      <geometry><sphere radius="0.012"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="socket_mount_3" type="fixed">
    <parent link="side_b"/>
    <child link="socket_3"/>
    <origin xyz="0 -0.06 0"/>
  </joint>

  <!-- Leg 4 -->
  <link name="limb_4">
    <visual>
      <origin xyz="0 0.052 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.04" length="0.07"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="mount_4" type="fixed">
    <parent link="base_link"/>
    <child link="limb_4"/>
    <origin xyz="0.06 -0.2 0" rpy="0 0 -1.5707963267948966"/>
  </joint>
  <link name="arm_4">
    <inertial>
      <origin xyz="0.13 0 0"/>
      <mass value="0.3"/>
      <inertia ixx="3e-05" ixy="0" ixz="0" iyy="0.0017" iyz="0" izz="0.0017"/>
    </inertial>
    <visual>
      <origin xyz="0.13 0 0"/>
      <geometry><box size="0.26 0.024 0.02"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="motor_4" type="revolute">
    <parent link="limb_4"/>
    <child link="arm_4"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.6" upper="1.5" effort="60" velocity="20"/>
  </joint>
  <link name="cross_4">
    <visual>
      <geometry><sphere radius="0.016"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="elbow_4" type="continuous">
    <parent link="arm_4"/>
    <child link="cross_4"/>
    <origin xyz="0.26 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="rod_4">
    <inertial>
      <origin xyz="0.24 0 0"/>
      <mass value="0.12"/>
      <inertia ixx="3e-06" ixy="0" ixz="0" iyy="0.0023" iyz="0" izz="0.0023"/>
    </inertial>
    <visual>
      <origin xyz="0.24 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.006" length="0.48"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="swing_4" type="continuous">
    <parent link="cross_4"/>
    <child link="rod_4"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="rod_tip_4"/>
  <joint name="rod_end_4" type="fixed">
    <parent link="rod_4"/>
    <child link="rod_tip_4"/>
    <origin xyz="0.48 0 0"/>
  </joint>
  <link name="socket_4">
    <visual>
      <geometry><sphere radius="0.012"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="socket_mount_4" type="fixed">
    <parent link="side_a"/>
    <child link="socket_4"/>
    <origin xyz="0 -0.06 0"/>
  </joint>
</robot>
