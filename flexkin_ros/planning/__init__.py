"""Smooth, compensated moves within limits. No I/O and no clock.

`planner` is the way in. A move passes through these stages:

1. `route` traces the geometry by inverse kinematics, as closely spaced states, called nodes.
2. `timing` finds a pace, which says when each node is passed, and smooths it into a schedule.
3. `move` solves the sagging robot at the schedule's times, and slows down until the limits hold.
4. For `dynamic`, `candidates` offers timings and `quieting` shapes them to leave the modes at rest.
5. `takeover` joins the move to a `lead_in` if the robot is moving, and `play` adds the backlash.

`foreign` corrects another planner's trajectory, and `stopping` brakes without any model.

A *limit ratio* is the factor by which a motion must be slowed to keep to its limits. Slowing by r
divides speeds by r and accelerations by r², so it is max(|v| / V, √(|a| / A)).
"""
