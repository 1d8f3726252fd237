"""The prs3 preset's node graph. `--show-args` lists the arguments."""

from flexkin_ros.nodes.launching import launch_description


def generate_launch_description():
    return launch_description("prs3")
