# MoveIt sends its trajectories to flexkin's planner, which passes them on compensated.
# Against the vendor's file, only the controller's name changes.
# Also remap move_group's joint_states to rigid/joint_states.
moveit_controller_manager: moveit_simple_controller_manager/MoveItSimpleControllerManager

moveit_simple_controller_manager:
  controller_names: [planner]
  planner:
    type: FollowJointTrajectory
    action_ns: follow_joint_trajectory
    default: true
    joints:
      - shoulder_pan_joint
      - shoulder_lift_joint
      - elbow_joint
      - wrist_1_joint
      - wrist_2_joint
      - wrist_3_joint

trajectory_execution:
  # Speed scaling makes a move last longer than planned.
  execution_duration_monitoring: false
