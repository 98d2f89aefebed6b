"""How a bicycle moves, and how it sees a landmark. A pose is (east, north, heading).

A pose may be a cloud of them, and a landmark's coordinates may be columns of many.
"""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from smcstudy.arrays import Floats, Values

Pair = tuple[Values, Values]


def wrapped(angle: Values) -> Values:
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def drive(
    pose: Floats, distance: Values, steering: Values, wheelbase: float
) -> tuple[Values, Values, Values]:
    """The heading is not wrapped, so that a cloud's mean heading makes sense."""
    return (
        pose[0] + distance * np.cos(pose[2] + steering),
        pose[1] + distance * np.sin(pose[2] + steering),
        pose[2] + distance * np.sin(steering) / wheelbase,
    )


def drive_jacobians(
    pose: Floats, distance: float, steering: float, wheelbase: float
) -> tuple[Floats, Floats]:
    """In the pose, and in (distance, steering)."""
    cos, sin = np.cos(pose[2] + steering), np.sin(pose[2] + steering)
    by_pose = [[1, 0, -distance * sin], [0, 1, distance * cos], [0, 0, 1]]
    turning = [np.sin(steering) / wheelbase, distance * np.cos(steering) / wheelbase]
    return np.array(by_pose), np.array([[cos, -distance * sin], [sin, distance * cos], turning])


def sight(pose: Floats, landmark: Floats) -> Pair:
    east, north = landmark[0] - pose[0], landmark[1] - pose[1]
    return np.sqrt(east * east + north * north), np.arctan2(north, east) - pose[2]


def sight_jacobian(pose: Floats, landmark: Floats) -> tuple[Pair, Pair]:
    """In the landmark."""
    east, north = landmark[0] - pose[0], landmark[1] - pose[1]
    nearness = 1 / np.sqrt(east * east + north * north)
    east, north = east * nearness, north * nearness
    return (east, north), (-north * nearness, east * nearness)


def placed(pose: Floats, distance: float, bearing: float) -> Pair:
    angle = pose[2] + bearing
    return pose[0] + distance * np.cos(angle), pose[1] + distance * np.sin(angle)


def corrected(
    pose: Floats, cov: Floats, landmark: Floats, seen: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """An extended Kalman filter's update of one pose, by the range and bearing of one landmark."""
    # Thousands of these are made in turn, and Python's own floats are quicker than NumPy's.
    east, north = (landmark - pose[:2]).tolist()
    distance, bearing = math.hypot(east, north), math.atan2(north, east) - pose[2]
    east, north = east / distance, north / distance
    matrix = np.array([[-east, -north, 0.0], [north / distance, -east / distance, -1.0]])
    residual = seen[0] - distance, math.remainder(seen[1] - bearing, math.tau)
    crossed = matrix.dot(cov)
    gain = dposv(crossed.dot(matrix.T) + noise, crossed)[1].T
    return pose + gain.dot(residual), cov - gain.dot(crossed)
