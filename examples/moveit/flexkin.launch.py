"""flexkin beside a driver. Copy the include into your own launch file.

Here the driver is Universal Robots', started as usual. The description comes from
`flexkin check --init`, with your stiffnesses filled in.
"""

from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.substitutions import FindPackageShare

from launch import LaunchDescription

CONTROLLER = "/scaled_joint_trajectory_controller"


def generate_launch_description():
    flexkin = IncludeLaunchDescription(
        PathJoinSubstitution([FindPackageShare("flexkin_ros"), "launch", "robot.launch.py"]),
        launch_arguments={
            "robot": LaunchConfiguration("description"),
            "plant": "false",
            "rviz": "false",
            "payload": LaunchConfiguration("mass"),
            "trajectory_action": [
                LaunchConfiguration("arm_controller"),
                "/follow_joint_trajectory",
            ],
        }.items(),
    )
    return LaunchDescription(
        [
            DeclareLaunchArgument("description", description="Your robot's YAML description."),
            DeclareLaunchArgument("mass", default_value="0", description="The payload, kg."),
            DeclareLaunchArgument("arm_controller", default_value=CONTROLLER),
            flexkin,
        ]
    )
