<?xml version="1.0"?>
<!-- A five-bar picker in the x-z plane, cut open at the tool to make a tree. -->
<robot name="five_bar">
  <material name="frame"><color rgba="0.25 0.27 0.31 1"/></material>
  <material name="aluminium"><color rgba="0.75 0.77 0.8 1"/></material>
  <material name="accent"><color rgba="0.16 0.44 0.72 1"/></material>

  <link name="base_link">
    <visual>
      <origin xyz="0 0.055 0"/>
      <geometry><box size="0.3 0.08 0.07"/></geometry>
      <material name="frame"/>
    </visual>
  </link>

  <link name="arm_right">
    <visual>
      <origin xyz="0.1 0 0"/>
      <geometry><box size="0.2 0.025 0.006"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="motor_right" type="revolute">
    <parent link="base_link"/>
    <child link="arm_right"/>
    <origin xyz="0.08 0 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.4" upper="1.5" effort="30" velocity="15"/>
  </joint>
  <link name="rod_right">
    <visual>
      <origin xyz="0.2 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.006" length="0.4"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="elbow_right" type="continuous">
    <parent link="arm_right"/>
    <child link="rod_right"/>
    <origin xyz="0.2 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="tip_right">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.15"/>
      <inertia ixx="0" ixy="0" ixz="0" iyy="0" iyz="0" izz="0"/>
    </inertial>
    <visual>
      <geometry><sphere radius="0.018"/></geometry>
      <material name="frame"/>
    </visual>
  </link>
  <joint name="end_right" type="fixed">
    <parent link="rod_right"/>
    <child link="tip_right"/>
    <origin xyz="0.4 0 0"/>
  </joint>

  <link name="arm_left">
    <visual>
      <origin xyz="0.1 0 0"/>
      <geometry><box size="0.2 0.025 0.006"/></geometry>
      <material name="accent"/>
    </visual>
  </link>
  <joint name="motor_left" type="revolute">
    <parent link="base_link"/>
    <child link="arm_left"/>
    <origin xyz="-0.08 0 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="1.64" upper="3.54" effort="30" velocity="15"/>
  </joint>
  <link name="rod_left">
    <visual>
      <origin xyz="0.2 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.006" length="0.4"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>
  <joint name="elbow_left" type="continuous">
    <parent link="arm_left"/>
    <child link="rod_left"/>
    <origin xyz="0.2 0 0"/>
    <axis xyz="0 1 0"/>
  </joint>
  <link name="tip_left"/>
  <joint name="end_left" type="fixed">
    <parent link="rod_left"/>
    <child link="tip_left"/>
    <origin xyz="0.4 0 0"/>
  </joint>
</robot>
