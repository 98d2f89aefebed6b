"""How a bicycle moves, and how it sees a landmark. A pose is (east, north, heading)."""

import math

import numpy as np

from smcstudy.arrays import Floats

Pair = tuple[float, float]


def wrapped(angle: float) -> float:
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def drive(
    pose: Floats, distance: float, steering: float, wheelbase: float
) -> tuple[float, float, float]:
    """The heading is not wrapped, so that a cloud's mean heading makes sense."""
    return (
        pose[0] + distance * math.cos(pose[2] + steering),
        pose[1] + distance * math.sin(pose[2] + steering),
        pose[2] + distance * math.sin(steering) / wheelbase,
    )


def drive_jacobians(
    pose: Floats, distance: float, steering: float, wheelbase: float
) -> tuple[Floats, Floats]:
    """In the pose, and in (distance, steering)."""
    cos, sin = math.cos(pose[2] + steering), math.sin(pose[2] + steering)
    by_pose = [[1, 0, -distance * sin], [0, 1, distance * cos], [0, 0, 1]]
    turning = [math.sin(steering) / wheelbase, distance * math.cos(steering) / wheelbase]
    return np.array(by_pose), np.array([[cos, -distance * sin], [sin, distance * cos], turning])


def sight(pose: Floats, landmark: Floats) -> Pair:
    east, north = landmark[0] - pose[0], landmark[1] - pose[1]
    return math.sqrt(east * east + north * north), math.atan2(north, east) - pose[2]


def sight_jacobian(pose: Floats, landmark: Floats) -> tuple[Pair, Pair]:
    """In the landmark."""
    east, north = landmark[0] - pose[0], landmark[1] - pose[1]
    square = east * east + north * north
    return (east / math.sqrt(square), north / math.sqrt(square)), (-north / square, east / square)


def placed(pose: Floats, distance: float, bearing: float) -> Pair:
    angle = pose[2] + bearing
    return pose[0] + distance * math.cos(angle), pose[1] + distance * math.sin(angle)
