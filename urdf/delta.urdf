<?xml version="1.0"?>
<!-- Delta robot with the dimensions of Bengoa et al. (2017). Each parallelogram is one beam. -->
<!-- The crosses are point masses; their trace of inertia keeps RViz from calling them unrealistic. -->
<robot name="delta">
  <material name="frame"><color rgba="0.25 0.27 0.31 1"/></material>
  <material name="aluminium"><color rgba="0.75 0.77 0.8 1"/></material>
  <material name="accent"><color rgba="0.16 0.44 0.72 1"/></material>

  <link name="base_link">
    <visual>
      <origin xyz="0 0 0.032" rpy="0 0 0"/>
      <geometry><cylinder radius="0.125" length="0.012"/></geometry>
      <material name="frame"/>
    </visual>
  </link>

  <!-- The parallelograms keep the platform level; three massless slides stand in for that. -->
  <link name="carriage_x"/>
  <link name="carriage_y"/>
  <link name="platform">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.1278"/>
      <inertia ixx="4.6225e-05" ixy="0" ixz="0" iyy="4.6225e-05" iyz="0" izz="9.1472e-05"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><cylinder radius="0.04" length="0.008"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="platform_x" type="prismatic">
    <parent link="base_link"/>
    <child link="carriage_x"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.6" upper="0.6" effort="0" velocity="0"/>
  </joint>
  <joint name="platform_y" type="prismatic">
    <parent link="carriage_x"/>
    <child link="carriage_y"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.6" upper="0.6" effort="0" velocity="0"/>
  </joint>
  <joint name="platform_z" type="prismatic">
    <parent link="carriage_y"/>
    <child link="platform"/>
    <axis xyz="0 0 1"/>
    <limit lower="-0.6" upper="0.6" effort="0" velocity="0"/>
  </joint>

  <!-- Limb 1 -->
  <link name="limb_1">
    <visual>
      <origin xyz="0 0.042 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.026" length="0.06"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="mount_1" type="fixed">
    <parent link="base_link"/>
    <child link="limb_1"/>
    <origin xyz="0.1 0.0 0" rpy="0 0 0.0"/>
  </joint>
  <link name="arm_1">
    <inertial>
      <origin xyz="0.075 0 0"/>
      <mass value="0.0365"/>
      <inertia ixx="2.2781e-06" ixy="0" ixz="0" iyy="8.7001e-05" iyz="0" izz="8.6422e-05"/>
    </inertial>
    <visual>
      <origin xyz="0.075 0 0"/>
      <geometry><box size="0.15 0.02 0.006"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="motor_1" type="revolute">
    <parent link="limb_1"/>
    <child link="arm_1"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.7" upper="1.6" effort="30" velocity="25"/>
  </joint>
  <link name="cross_1">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.01663"/>
      <inertia ixx="1e-9" ixy="0" ixz="0" iyy="1e-9" iyz="0" izz="1e-9"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><sphere radius="0.011"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="elbow_1" type="continuous">
    <parent link="arm_1"/>
    <child link="cross_1"/>
    <origin xyz="0.15 0 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="forearm_1">
    <inertial>
      <origin xyz="0.2 0 0"/>
      <mass value="0.09864"/>
      <inertia ixx="1.9235e-06" ixy="0" ixz="0" iyy="0.0013153" iyz="0" izz="0.001317"/>
    </inertial>
    <visual>
      <origin xyz="0.2 0 0"/>
      <geometry><box size="0.4 0.015 0.003"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="swing_1" type="continuous">
    <parent link="cross_1"/>
    <child link="forearm_1"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="forearm_tip_1"/>
  <joint name="forearm_end_1" type="fixed">
    <parent link="forearm_1"/>
    <child link="forearm_tip_1"/>
    <origin xyz="0.4 0 0" rpy="0 0 0"/>
  </joint>
  <link name="socket_1">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.01663"/>
      <inertia ixx="0" ixy="0" ixz="0" iyy="0" iyz="0" izz="0"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><sphere radius="0.008"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="socket_mount_1" type="fixed">
    <parent link="platform"/>
    <child link="socket_1"/>
    <origin xyz="0.04 0.0 0" rpy="0 0 0"/>
  </joint>

  <!-- Limb 2 -->
  <link name="limb_2">
    <visual>
      <origin xyz="0 0.042 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.026" length="0.06"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="mount_2" type="fixed">
    <parent link="base_link"/>
    <child link="limb_2"/>
    <origin xyz="-0.05 0.086602540378444 0" rpy="0 0 2.0943951023931953"/>
  </joint>
  <link name="arm_2">
    <inertial>
      <origin xyz="0.075 0 0"/>
      <mass value="0.0365"/>
      <inertia ixx="2.2781e-06" ixy="0" ixz="0" iyy="8.7001e-05" iyz="0" izz="8.6422e-05"/>
    </inertial>
    <visual>
      <origin xyz="0.075 0 0"/>
      <geometry><box size="0.15 0.02 0.006"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="motor_2" type="revolute">
    <parent link="limb_2"/>
    <child link="arm_2"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.7" upper="1.6" effort="30" velocity="25"/>
  </joint>
  <link name="cross_2">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.01663"/>
      <inertia ixx="1e-9" ixy="0" ixz="0" iyy="1e-9" iyz="0" izz="1e-9"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><sphere radius="0.011"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="elbow_2" type="continuous">
    <parent link="arm_2"/>
    <child link="cross_2"/>
    <origin xyz="0.15 0 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="forearm_2">
    <inertial>
      <origin xyz="0.2 0 0"/>
      <mass value="0.09864"/>
      <inertia ixx="1.9235e-06" ixy="0" ixz="0" iyy="0.0013153" iyz="0" izz="0.001317"/>
    </inertial>
    <visual>
      <origin xyz="0.2 0 0"/>
      <geometry><box size="0.4 0.015 0.003"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="swing_2" type="continuous">
    <parent link="cross_2"/>
    <child link="forearm_2"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="forearm_tip_2"/>
  <joint name="forearm_end_2" type="fixed">
    <parent link="forearm_2"/>
    <child link="forearm_tip_2"/>
    <origin xyz="0.4 0 0" rpy="0 0 0"/>
  </joint>
  <link name="socket_2">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.01663"/>
      <inertia ixx="0" ixy="0" ixz="0" iyy="0" iyz="0" izz="0"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><sphere radius="0.008"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="socket_mount_2" type="fixed">
    <parent link="platform"/>
    <child link="socket_2"/>
    <origin xyz="-0.02 0.034641016151378 0" rpy="0 0 0"/>
  </joint>

  <!-- Limb 3 -->
  <link name="limb_3">
    <visual>
      <origin xyz="0 0.042 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.026" length="0.06"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="mount_3" type="fixed">
    <parent link="base_link"/>
    <child link="limb_3"/>
    <origin xyz="-0.05 -0.086602540378444 0" rpy="0 0 4.1887902047863905"/>
  </joint>
  <link name="arm_3">
    <inertial>
      <origin xyz="0.075 0 0"/>
      <mass value="0.0365"/>
      <inertia ixx="2.2781e-06" ixy="0" ixz="0" iyy="8.7001e-05" iyz="0" izz="8.6422e-05"/>
    </inertial>
    <visual>
      <origin xyz="0.075 0 0"/>
      <geometry><box size="0.15 0.02 0.006"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="motor_3" type="revolute">
    <parent link="limb_3"/>
    <child link="arm_3"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.7" upper="1.6" effort="30" velocity="25"/>
  </joint>
  <link name="cross_3">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.01663"/>
      <inertia ixx="1e-9" ixy="0" ixz="0" iyy="1e-9" iyz="0" izz="1e-9"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><sphere radius="0.011"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="elbow_3" type="continuous">
    <parent link="arm_3"/>
    <child link="cross_3"/>
    <origin xyz="0.15 0 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="forearm_3">
    <inertial>
      <origin xyz="0.2 0 0"/>
      <mass value="0.09864"/>
      <inertia ixx="1.9235e-06" ixy="0" ixz="0" iyy="0.0013153" iyz="0" izz="0.001317"/>
    </inertial>
    <visual>
      <origin xyz="0.2 0 0"/>
      <geometry><box size="0.4 0.015 0.003"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="swing_3" type="continuous">
    <parent link="cross_3"/>
    <child link="forearm_3"/>
    <axis xyz="0 0 1"/>
  </joint>
  <link name="forearm_tip_3"/>
  <joint name="forearm_end_3" type="fixed">
    <parent link="forearm_3"/>
    <child link="forearm_tip_3"/>
    <origin xyz="0.4 0 0" rpy="0 0 0"/>
  </joint>
  <link name="socket_3">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.01663"/>
      <inertia ixx="0" ixy="0" ixz="0" iyy="0" iyz="0" izz="0"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><sphere radius="0.008"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="socket_mount_3" type="fixed">
    <parent link="platform"/>
    <child link="socket_3"/>
    <origin xyz="-0.02 -0.034641016151378 0" rpy="0 0 0"/>
  </joint>
</robot>
