<?xml version="1.0"?>
<!-- The Cobra arm and its mezzanine, after Calkins (1994). The limits and shapes are chosen. -->
<robot name="cobra">
  <material name="frame"><color rgba="0.25 0.27 0.31 1"/></material>
  <material name="aluminium"><color rgba="0.75 0.77 0.8 1"/></material>
  <material name="accent"><color rgba="0.16 0.44 0.72 1"/></material>

  <link name="base_link">
    <visual>
      <origin xyz="-0.02 0 0" rpy="0 0 0"/>
      <geometry><box size="0.04 0.36 0.3"/></geometry>
      <material name="frame"/>
    </visual>
  </link>

  <joint name="mezz_pitch" type="fixed">
    <parent link="base_link"/>
    <child link="mezzanine"/>
    <origin xyz="0 0 0" rpy="1.5707963267948966 0 0"/>
  </joint>
  <link name="mezzanine">
    <visual>
      <origin xyz="0.1905 0 0" rpy="0 0 0"/>
      <geometry><box size="0.381 0.05 0.2"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>

  <joint name="mezz_roll" type="fixed">
    <parent link="mezzanine"/>
    <child link="riser"/>
    <origin xyz="0.381 0 0" rpy="-1.59470734 0 0"/>
  </joint>
  <link name="riser">
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><cylinder radius="0.12" length="0.06"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="0 0 0.1" rpy="0 0 0"/>
      <geometry><cylinder radius="0.075" length="0.14"/></geometry>
      <material name="frame"/>
    </visual>
  </link>

  <joint name="j1" type="revolute">
    <parent link="riser"/>
    <child link="shoulder"/>
    <origin xyz="0 0 0.2286" rpy="0 0 0"/>
    <axis xyz="0 0 1"/>
    <limit lower="-3.1" upper="3.1" effort="1500" velocity="0.5"/>
  </joint>
  <link name="shoulder">
    <inertial>
      <origin xyz="0.323610368 0 0"/>
      <mass value="13.021142"/>
      <inertia ixx="0.001" ixy="0" ixz="0" iyy="0.02480" iyz="0" izz="0.02480"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><cylinder radius="0.085" length="0.12"/></geometry>
      <material name="accent"/>
    </visual>
    <visual>
      <origin xyz="0.1677 0 0" rpy="0 0 0"/>
      <geometry><box size="0.3353 0.09 0.08"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>

  <joint name="j2" type="revolute">
    <parent link="shoulder"/>
    <child link="upper_arm"/>
    <origin xyz="0.3353308 0 0" rpy="1.5707963267948966 0 0"/>
    <axis xyz="0 0 1"/>
    <limit lower="-0.8" upper="2.8" effort="1500" velocity="0.5"/>
  </joint>
  <!-- The description's beam replaces this inertial, and adds the elbow's drive at its tip. -->
  <link name="upper_arm">
    <inertial>
      <origin xyz="0.3353562 0 0"/>
      <mass value="4.826957"/>
      <inertia ixx="0.001" ixy="0" ixz="0" iyy="0.18095" iyz="0" izz="0.18095"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><cylinder radius="0.08" length="0.18"/></geometry>
      <material name="accent"/>
    </visual>
    <visual>
      <origin xyz="0.3354 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.042" length="0.6707"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>

  <joint name="j3" type="revolute">
    <parent link="upper_arm"/>
    <child link="forearm"/>
    <origin xyz="0.6707124 0 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/>
    <limit lower="-2.6" upper="2.6" effort="800" velocity="0.6"/>
  </joint>
  <link name="forearm">
    <inertial>
      <origin xyz="0.445871772 0 0"/>
      <mass value="5.826122"/>
      <inertia ixx="0.001" ixy="0" ixz="0" iyy="0.05550" iyz="0" izz="0.05550"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><cylinder radius="0.07" length="0.16"/></geometry>
      <material name="accent"/>
    </visual>
    <visual>
      <origin xyz="0.2464 0 0" rpy="0 1.5707963267948966 0"/>
      <geometry><cylinder radius="0.035" length="0.4928"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>

  <joint name="j4" type="revolute">
    <parent link="forearm"/>
    <child link="wrist"/>
    <origin xyz="0.49276 0 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/>
    <limit lower="-2.6" upper="2.6" effort="400" velocity="0.8"/>
  </joint>
  <link name="wrist">
    <inertial>
      <origin xyz="0.206375 0.0988949 0"/>
      <mass value="9.858847"/>
      <inertia ixx="0.001" ixy="0" ixz="0" iyy="0.001" iyz="0" izz="0.001"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0" rpy="0 0 0"/>
      <geometry><cylinder radius="0.055" length="0.13"/></geometry>
      <material name="accent"/>
    </visual>
    <visual>
      <origin xyz="0.2064 0 0" rpy="0 0 0"/>
      <geometry><box size="0.4128 0.05 0.07"/></geometry>
      <material name="aluminium"/>
    </visual>
    <visual>
      <origin xyz="0.41275 0.045 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.04" length="0.15"/></geometry>
      <material name="frame"/>
    </visual>
    <visual>
      <origin xyz="0.41275 0.1589 0" rpy="1.5707963267948966 0 0"/>
      <geometry><cylinder radius="0.009" length="0.0778"/></geometry>
      <material name="aluminium"/>
    </visual>
  </link>

  <joint name="tool_mount" type="fixed">
    <parent link="wrist"/>
    <child link="tool"/>
    <origin xyz="0.41275 0.1977898 0" rpy="0 0 0"/>
  </joint>
  <link name="tool"/>
</robot>
