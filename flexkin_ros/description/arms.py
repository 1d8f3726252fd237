"""Finds the arms in a vendor's URDF: the tool frame of each, and the joints that move it.

A URDF does not say which they are. The guess goes by the tree's shape, and by the words that
vendors use in names.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from flexkin_ros.description.data import Joint
from flexkin_ros.description.urdf import Urdf


def _words(*patterns: str) -> re.Pattern[str]:
    """Matches any of the patterns as a whole word of a name, in which digits also part words."""
    return re.compile(f"(?<![a-z])({'|'.join(patterns)})s?(?![a-z])")


# Names of a tool frame, the likeliest first.
_TOOL_FRAMES = (
    _words("tcp"),
    _words("tool_?0", "tool_?frame", "tool_?tip", "grasp(ing)?_?(center|frame|target)?"),
    _words("tool", "ee", "eef", "end_?effector", "effector"),
    _words("flange"),
)
_HAND = _words("gripper", "hand", "palm")
_FINGER = _words(r"[a-z]*finger[a-z]*", "knuckle", "jaw", "thumb", "claw", "pad")
_GRIPPER = _words("grip", "gripper")
_SENSOR = _words(
    *("cam", "camera", "optical", "depth", "color", "rgb", "laser", "lidar", "imu", "sensor"),
    *("accelerometer", "range", "aruco", "marker", "led", "ft", "realsense"),
)
_HEAD = _words("head", "neck", "eye")
_RUNNING_GEAR = _words("wheel", "caster", "suspension", "leg", "hip", "knee", "ankle", "rotor")
_TRUNK = _words("torso", "waist", "trunk", "spine", "chest", "odom", "virtual")

_ARM_JOINTS = 3  # a branch with fewer joints of its own does not rival the longest
_FEWEST_JOINTS = 2  # in an arm that carries a gripper
_FINGER_JOINTS = 4  # a longer branch may be an arm, whatever it is called
_FINGER_SHARE = 0.25  # of the length of the arm that carries it, at most
_LENGTH_DECIMALS = 6  # of a metre, so that rounding cannot break a tie
_FRAME_MASS = 1e-3  # kg: vendors give mere frames a token mass below this


@dataclass(frozen=True)
class Arm:
    """A tool link, and the driven joints that move it, less a torso's."""

    tool: str
    group: tuple[str, ...]


class ArmFinder:
    """Finds the arms of one URDF. A body is a set of links that are fixed to each other."""

    def __init__(self, urdf: Urdf) -> None:
        self._urdf = urdf
        self._above = {joint.child: joint for joint in urdf.joints.values()}
        self._chains: dict[str, list[Joint]] = {urdf.base: []}  # the moving joints above each link
        self._lengths = {urdf.base: 0.0}  # m along the tree from the base
        self._bodies: dict[str, list[str]] = {urdf.base: [urdf.base]}  # links by their first
        first_link = {urdf.base: urdf.base}
        for joint in urdf.joints.values():
            is_moving = joint.kind != "fixed"
            above = self._chains[joint.parent]
            self._chains[joint.child] = [*above, joint] if is_moving else above
            self._lengths[joint.child] = self._lengths[joint.parent] + math.hypot(*joint.xyz)
            first_link[joint.child] = joint.child if is_moving else first_link[joint.parent]
            self._bodies.setdefault(first_link[joint.child], []).append(joint.child)
        self._wrists = self._find_wrists()

    def arms(self) -> list[Arm]:
        """The likeliest arm, then any that could be meant as well."""
        return [self.arm_to(self._tool(wrist)) for wrist in self._wrists]

    def arm_to(self, tool: str) -> Arm:
        """The arm that moves a link. Joints that also carry another arm, or a head, are a torso."""
        chain = self._chains[tool]
        others = [self._chains[wrist] for wrist in self._wrists]
        others += [
            joints for joints in self._chains.values() if joints and _is_named(_HEAD, joints[-1])
        ]
        start = 0
        for other in others:
            shared = _shared(chain, other)
            if shared < min(len(chain), len(other)):
                start = max(start, shared)
        while start < len(chain) and _is_named(_TRUNK, chain[start]):
            start += 1
        own = chain[start:] or chain
        motors = (joint.mimic.joint if joint.mimic else joint.name for joint in own)
        return Arm(tool, tuple(dict.fromkeys(motors)))

    def frames_beside(self, tool: str) -> list[str]:
        """The other links that are fixed to a link."""
        body = next(links for links in self._bodies.values() if tool in links)
        return [link for link in body if link != tool]

    def _find_wrists(self) -> list[str]:
        """The first link of the last body of each arm."""
        accessories = {joint.name for joint in self._above.values() if self._is_accessory(joint)}
        for body in self._bodies:
            if self._carries_only_fingers(body):
                accessories |= {self._above[finger].name for finger in self._beyond(body)}
        kept = [b for b in self._bodies if not any(j.name in accessories for j in self._chains[b])]
        if len(kept) == 1:  # every joint has a misleading name
            kept = list(self._bodies)
        ends = [body for body in kept if not set(self._beyond(body)) & set(kept)]
        ends.sort(key=lambda body: (-len(self._chains[body]), self._best_rank(body)))
        wrists = ends[:1]
        longest = len(self._chains[ends[0]])
        for body in ends[1:]:
            chain = self._chains[body]
            own = len(chain) - max(_shared(chain, self._chains[wrist]) for wrist in wrists)
            if len(chain) == longest or (own >= _ARM_JOINTS and 2 * len(chain) > longest):
                wrists.append(body)
        return wrists

    def _is_accessory(self, joint: Joint) -> bool:
        """Whether its name makes a joint the first of a gripper, a head or a wheel."""
        if joint.kind == "fixed":
            return False
        chain = self._chains[joint.child]
        # A word that the joint above has too may be a prefix of the whole arm's names.
        if not _names_accessory(joint) or any(map(_names_accessory, chain[-2:-1])):
            return False
        return _is_named(_RUNNING_GEAR, joint) or self._joints_beyond(joint.child) < _FINGER_JOINTS

    def _carries_only_fingers(self, body: str) -> bool:
        """Whether what moves beyond a body comes after a tool frame, or is small and forks."""
        chain = self._chains[body]
        beyond = self._beyond(body)
        if len(chain) < _FEWEST_JOINTS or not beyond:
            return False
        rank = self._best_rank(body)
        rank_beyond = min(map(self._best_rank, beyond))
        if rank < len(_TOOL_FRAMES) <= rank_beyond and self._joints_beyond(body) <= _FINGER_JOINTS:
            return True
        roots = [part for part in beyond if len(self._chains[part]) == len(chain) + 1]
        fingers = [root for root in roots if not _is_named(_SENSOR, self._above[root])]
        palm = min(self._lengths[root] for root in roots)
        tip = max(self._lengths[link] for part in beyond for link in self._bodies[part])
        is_small = tip - palm <= _FINGER_SHARE * (palm - self._lengths[chain[0].child])
        has_tool_beyond = rank_beyond < min(rank, len(_TOOL_FRAMES))
        return len(fingers) > 1 and is_small and not has_tool_beyond

    def _joints_beyond(self, body: str) -> int:
        """How many moving joints the longest branch from a body has."""
        deepest = max(len(self._chains[part]) for part in (body, *self._beyond(body)))
        return deepest - len(self._chains[body])

    def _beyond(self, body: str) -> list[str]:
        """The bodies that a body carries."""
        depth = len(self._chains[body])
        return [
            other
            for other in self._bodies
            if len(self._chains[other]) > depth
            and self._chains[other][:depth] == self._chains[body]
        ]

    def _best_rank(self, body: str) -> int:
        return min(map(_rank, self._bodies[body]))

    def _tool(self, body: str) -> str:
        """The link with the likeliest name, and of equals the furthest from the wrist.

        Where no name says that it is the tool, a massless frame comes first, and then the palm.
        """
        links = self._bodies[body]
        palms = {joint.parent for joint in self._above.values() if joint.kind != "fixed"}

        def order(link: str) -> tuple[int, bool, bool, float, int]:
            is_palm = link in palms and _rank(link) >= len(_TOOL_FRAMES)
            length = round(self._lengths[link], _LENGTH_DECIMALS)
            return -_rank(link), self._is_frame(link), is_palm, length, links.index(link)

        best = max(links, key=order)
        carried = [joint.child for joint in self._above.values() if joint.parent == best]
        is_solid = self._urdf.links[best].mass >= _FRAME_MASS
        if is_solid and len(carried) == 1 and carried[0] in links and self._is_frame(carried[0]):
            return carried[0]  # the point of a tool
        return best

    def _is_frame(self, link: str) -> bool:
        """Whether a link is a massless leaf, and no sensor's or finger's."""
        is_leaf = all(joint.parent != link for joint in self._above.values())
        is_massless = self._urdf.links[link].mass < _FRAME_MASS
        return is_leaf and is_massless and not _is_sensor_or_finger(link)


def _plain(name: str) -> str:
    """In lower case, with the words of camelCase parted."""
    return re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()


def _is_named(words: re.Pattern[str], joint: Joint) -> bool:
    return bool(words.search(_plain(joint.name)))


def _names_accessory(joint: Joint) -> bool:
    """The child's name counts only for fingers: a wrist's link may be called gripper or camera."""
    kinds = (_FINGER, _GRIPPER, _HEAD, _RUNNING_GEAR, _SENSOR)
    return any(_is_named(words, joint) for words in kinds) or bool(
        _FINGER.search(_plain(joint.child))
    )


def _rank(link: str) -> int:
    """0 for the name most like a tool frame's. Sensors and fingers come after unknown names."""
    name = _plain(link)
    kinds = (*_TOOL_FRAMES, _HAND)
    rank = next((k for k, words in enumerate(kinds) if words.search(name)), len(kinds))
    if _is_sensor_or_finger(link):
        rank += len(kinds) + 1
    return rank


def _is_sensor_or_finger(link: str) -> bool:
    return any(words.search(_plain(link)) for words in (_SENSOR, _FINGER))


def _shared(first: Iterable[Joint], second: Iterable[Joint]) -> int:
    """How many joints two chains from the base have in common."""
    return sum(mine is theirs for mine, theirs in zip(first, second, strict=False))
