import sys
from pathlib import Path

from setuptools import find_packages, setup

PACKAGE = "flexkin_ros"
NODES = ["plant", "estimator", "planner", "controller", "visualizer", "viewer", "demo"]
# colcon hides scripts in lib/flexkin_ros. A wheel's go on the PATH, where `plant` has no place.
IS_WHEEL = bool({"bdist_wheel", "editable_wheel", "dist_info"} & set(sys.argv))


def shared(folder: str, pattern: str) -> tuple[str, list[str]]:
    return f"share/{PACKAGE}/{folder}", sorted(map(str, Path(folder).glob(pattern)))


setup(
    name=PACKAGE,
    version="0.2.0",
    description="Estimates and compensates the deflection of compliant robots, on ROS 2",
    license="Apache-2.0",
    maintainer="The flexkin_ros maintainers",
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={"": ["py.typed", "*.json", "*.c", "*.h"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        shared("config", "*.yaml"),
        shared("launch", "*.launch.py"),
        shared("rviz", "*.rviz"),
        shared("urdf", "*.urdf"),
        *([] if IS_WHEEL else [("bin", ["resource/flexkin"])]),
    ],
    install_requires=[
        "casadi>=3.6",
        "jsonschema>=3.2",
        "matplotlib>=3.5",
        "numpy>=1.21",
        "openpyxl>=3.0",
        "PyYAML>=5.4",
        "scipy>=1.8",
        "tqdm>=4.57",
        "transforms3d>=0.3.1",
    ],
    extras_require={
        "ros": ["ros-rclpy==9.1.2", "ros-rmw-fastrtps-cpp==9.3.3", "ros-common-interfaces==5.5.1"],
        "viewer": ["viser>=1.1.1,<1.2", "pycollada"],
        "bags": ["rosbags>=0.10"],
        "xacro": ["xacro>=2.0"],
        "test": ["hypothesis", "pytest"],
    },
    entry_points={
        "console_scripts": [
            f"flexkin = {PACKAGE}.cli.main:main",
            *(f"{node} = {PACKAGE}.nodes.{node}:main" for node in NODES if not IS_WHEEL),
        ]
    },
    zip_safe=False,
)
