"""What programs can depend on, as plain data that two versions can be compared by."""

import argparse
import importlib
import inspect

import flexkin_ros
from flexkin_ros.cli.main import COMMANDS


def python_names():
    """Each public name and member, with its parameters in order where it has any."""
    found = {}
    for name in flexkin_ros.__all__:
        members = {name: getattr(flexkin_ros, name)}
        if inspect.isclass(members[name]):
            own = {**getattr(members[name], "__annotations__", {}), **vars(members[name])}
            members |= {f"{name}.{k}": v for k, v in own.items() if not k.startswith("_")}
        for path, member in members.items():
            function = member.__init__ if inspect.isclass(member) else member
            is_plain = inspect.isfunction(function)
            found[path] = list(inspect.signature(function).parameters) if is_plain else []
    return found


def flags():
    """Each command's flags, and their choices as FLAG=CHOICE."""
    found = {}
    for command in COMMANDS:
        parser = argparse.ArgumentParser(prog=f"flexkin {command}")
        importlib.import_module(f"flexkin_ros.cli.{command}").add_arguments(parser)
        found[command] = []
        for action in parser._actions:
            found[command] += action.option_strings
            name = action.option_strings[0] if action.option_strings else action.dest
            found[command] += [f"{name}={choice}" for choice in action.choices or ()]
    return found


def interfaces(ros, node):
    """A running node's topics, services, parameters and values in `diagnostics`."""
    from rcl_interfaces.srv import DescribeParameters, ListParameters

    names = ros.call(ListParameters, f"{node}/list_parameters").result.names
    described = ros.call(DescribeParameters, f"{node}/describe_parameters", names=names)
    found = [f"parameter {name}" for name in names if name != "start_type_description_service"]
    found += [f"changes {entry.name}" for entry in described.descriptors if not entry.read_only]
    found += [f"reports {key}" for key in ros.wait(lambda: ros.status(node))]
    for role in ("publisher", "subscriber", "service"):
        for name, kinds in getattr(ros.node, f"get_{role}_names_and_types_by_node")(node, "/"):
            if not kinds[0].startswith(("rcl_interfaces/", "type_description_interfaces/")):
                found.append(f"{role} {name} {kinds[0]}")
    return sorted(found)
