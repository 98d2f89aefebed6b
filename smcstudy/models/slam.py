"""Localisation and mapping, as in Le Corff and Fort's section 3.2. The map is the parameter.

The state is (east, north, heading). An observation holds each landmark's range and bearing in
turn, and NaN for the landmarks that are out of sight.
"""

from typing import NamedTuple

import numpy as np

from smcstudy import MultivariateNormal, Normal
from smcstudy.arrays import Floats, Rng
from smcstudy.models.slam_geometry import (
    drive,
    drive_jacobians,
    placed,
    sight,
    sight_jacobian,
    wrapped,
)
from smcstudy.options import Finite, Positive

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


class Driving(NamedTuple):
    """Two noises drive three dimensions, so this law has no density."""

    model: "Slam"
    t: int
    x: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        model, moved = self.model, np.empty((3, n))
        speed, steering = model.control(self.t)
        speeds, turns = Normal(0.0, 1.0).sample(rng, n), Normal(0.0, 1.0).sample(rng, n)
        for i in range(n):
            distance = (speed + model.speed_sd * speeds[i]) * model.time_step
            angle = steering + model.steering_sd * turns[i]
            moved[0, i], moved[1, i], moved[2, i] = drive(
                self.x[:, i], distance, angle, model.wheelbase
            )
        return moved


class Sightings(NamedTuple):
    """Which landmarks are seen is taken to say nothing of the pose."""

    model: "Slam"
    x: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        model = self.model
        y = np.full((model.landmarks.size, n), np.nan)
        for j, landmark in enumerate(model.landmarks):
            noise = MultivariateNormal(np.zeros(2), model.noise_cov()).sample(rng, n)
            for i in range(n):
                distance, bearing = sight(self.x[:, i], landmark)
                if distance <= model.sensing_radius:
                    y[2 * j, i], y[2 * j + 1, i] = (
                        distance + noise[0, i],
                        wrapped(bearing + noise[1, i]),
                    )
        return y

    def logpdf(self, value: Floats) -> Floats:
        result = np.zeros(self.x.shape[1])
        for j in range(len(self.model.landmarks)):
            if _is_seen(value, j):
                a, b, c, constant = self.model.whitener(value, j)
                for i in range(len(result)):
                    far, off = _residual(self.x[:, i], self.model.landmarks, value, j)
                    result[i] += constant - 0.5 * ((a * far) ** 2 + (b * far + c * off) ** 2)
        return result


def _is_seen(y: Floats, j: int) -> bool:
    return not (np.isnan(y[2 * j]) and np.isnan(y[2 * j + 1]))


def _residual(pose: Floats, landmarks: Floats, y: Floats, j: int) -> tuple[float, float]:
    distance, bearing = sight(pose, landmarks[j])
    far, off = y[2 * j] - distance, wrapped(y[2 * j + 1] - bearing)
    return 0.0 if np.isnan(y[2 * j]) else far, 0.0 if np.isnan(y[2 * j + 1]) else off


class Slam(NamedTuple):
    landmarks: Floats
    controls: Floats = np.array([[3.0, 0.1]])
    first_pose: Floats = np.array([0.0, -15.0, 0.0])
    time_step: Positive = 0.1
    wheelbase: Positive = 1.5
    sensing_radius: Positive = 15.0
    speed_sd: Positive = 0.5
    steering_sd: Positive = np.pi / 60
    range_sd: Positive = 0.5
    bearing_sd: Positive = np.pi / 60
    range_bearing_cov: Finite = 0.01

    def initial(self) -> Normal:
        return Normal(self.first_pose.reshape(3, 1), 0.0)

    def transition(self, t: int, x: Floats) -> Driving:
        return Driving(self, t, x)

    def observation(self, t: int, x: Floats) -> Sightings:
        return Sightings(self, x)

    def control(self, t: int) -> Floats:
        return self.controls[(t - 1) % len(self.controls)]

    def noise_cov(self) -> Floats:
        across = self.range_bearing_cov
        return np.array([[self.range_sd**2, across], [across, self.bearing_sd**2]])

    def whitener(self, y: Floats, j: int) -> tuple[float, float, float, float]:
        """[[a, 0], [b, c]] makes the noise standard in what was seen of j; then its log peak."""
        if np.isnan(y[2 * j]):
            return 0.0, 0.0, 1 / self.bearing_sd, -np.log(self.bearing_sd) - LOG_SQRT_2PI
        a = 1 / self.range_sd
        if np.isnan(y[2 * j + 1]):
            return a, 0.0, 0.0, np.log(a) - LOG_SQRT_2PI
        c = 1 / np.sqrt(self.bearing_sd**2 - (self.range_bearing_cov * a) ** 2)
        return a, -self.range_bearing_cov * a * a * c, c, np.log(a * c) - 2 * LOG_SQRT_2PI

    def linearised(self, x: Floats, y: Floats) -> Floats:
        """For each landmark and pose: the three entries of JᵀR⁻¹J, then JᵀR⁻¹(y - h)."""
        terms = np.zeros((len(self.landmarks), 5, x.shape[1]))
        for j, landmark in enumerate(self.landmarks):
            if _is_seen(y, j):
                a, b, c, _ = self.whitener(y, j)
                for i in range(x.shape[1]):
                    far, off = _residual(x[:, i], self.landmarks, y, j)
                    (far_e, far_n), (off_e, off_n) = sight_jacobian(x[:, i], landmark)
                    first = a * far_e, a * far_n, a * far
                    second = b * far_e + c * off_e, b * far_n + c * off_n, b * far + c * off
                    for k, (p, q) in enumerate(((0, 0), (0, 1), (1, 1), (0, 2), (1, 2))):
                        terms[j, k, i] = first[p] * first[q] + second[p] * second[q]
        return terms

    def statistics(self, t: int, x: Floats, x_next: Floats, y: Floats) -> Floats:
        """JᵀR⁻¹J and JᵀR⁻¹(y - h + Jθ), with h linearised at the present map."""
        terms = self.linearised(x_next, y)
        for j, (east, north) in enumerate(self.landmarks):
            if _is_seen(y, j):
                for i in range(terms.shape[2]):
                    terms[j, 3, i] += terms[j, 0, i] * east + terms[j, 1, i] * north
                    terms[j, 4, i] += terms[j, 1, i] * east + terms[j, 2, i] * north
        return terms.reshape(-1, terms.shape[2])

    def m_step(self, statistic: Floats) -> "Slam":
        """A landmark that the statistic does not pin down keeps its place."""
        landmarks = self.landmarks.copy()
        for j, (ee, en, nn, east, north) in enumerate(statistic.reshape(-1, 5)):
            determinant = ee * nn - en * en
            if determinant > 1e-4 * (ee + nn) ** 2:
                landmarks[j, 0] = (nn * east - en * north) / determinant
                landmarks[j, 1] = (ee * north - en * east) / determinant
        return self._replace(landmarks=landmarks)

    def score(self, t: int, x: Floats, x_next: Floats, y: Floats) -> Floats:
        return self.linearised(x_next, y)[:, 3:].copy().reshape(-1, x_next.shape[1])

    def ascend(self, step: Floats) -> "Slam":
        return self._replace(landmarks=self.landmarks + step.reshape(-1, 2))

    def first_guess(self, observations: Floats) -> "Slam":
        """Each landmark where it was first sighted, and NaN if it never was.

        The pose at that time comes from an extended Kalman filter on the landmarks placed so far.
        """
        sightings = observations.reshape(len(observations), -1, 2)
        channels_seen = np.isfinite(sightings).sum(axis=2)
        is_whole, is_any = channels_seen == 2, channels_seen > 0
        if (lacking := np.flatnonzero(is_any.any(axis=0) & ~is_whole.any(axis=0))).size:
            raise ValueError(f"landmark {lacking[0]} never has both a range and a bearing")
        found, pose, cov = np.full_like(self.landmarks, np.nan), self.first_pose, np.zeros((3, 3))
        noise = np.diag([self.speed_sd * self.time_step, self.steering_sd]) ** 2
        for t, seen in enumerate(is_whole[: is_whole.argmax(axis=0).max() + 1]):
            speed, steering = self.control(t + 1)
            step = pose, speed * self.time_step, steering, self.wheelbase
            (by_pose, by_control), pose = drive_jacobians(*step), np.array(drive(*step))
            cov = by_pose @ cov @ by_pose.T + by_control @ noise @ by_control.T
            for j in np.flatnonzero(seen & np.isfinite(found[:, 0])):
                matrix = -np.column_stack([sight_jacobian(pose, found[j]), [0.0, 1.0]])
                residual = np.array(_residual(pose, found, observations[t], int(j)), float)
                gain = np.linalg.solve(matrix @ cov @ matrix.T + self.noise_cov(), matrix @ cov).T
                pose, cov = pose + gain @ residual, cov - gain @ matrix @ cov
            for j in np.flatnonzero(seen & np.isnan(found[:, 0])):
                found[j] = placed(pose, *sightings[t, j])
        return self._replace(landmarks=found)

    def record_length(self) -> int:
        return 2000

    def check(self) -> None:
        for name in ("landmarks", "controls"):
            if (rows := getattr(self, name)).shape[1:] != (2,) or not len(rows):
                raise ValueError(f"model.{name} must be a list of pairs")
        if self.first_pose.shape != (3,):
            raise ValueError("model.first_pose must be [east, north, heading]")
        if abs(self.range_bearing_cov) >= self.range_sd * self.bearing_sd:
            raise ValueError("model.range_bearing_cov must be under range_sd × bearing_sd in size")
