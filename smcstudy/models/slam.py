"""Localisation and mapping, as in Le Corff and Fort's section 3.2. The map is the parameter.

The state is (east, north, heading). An observation holds each landmark's range and bearing in
turn, and NaN for the landmarks that are out of sight.
"""

from typing import NamedTuple

import numpy as np

from smcstudy import MultivariateNormal, Normal
from smcstudy.arrays import Floats, Rng
from smcstudy.models.slam_geometry import (
    corrected,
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
        model = self.model
        speed, steering = model.control(self.t)
        distance = Normal(speed, model.speed_sd).sample(rng, n) * model.time_step
        angle = Normal(steering, model.steering_sd).sample(rng, n)
        return np.array(drive(self.x, distance, angle, model.wheelbase))


class Sightings(NamedTuple):
    """Which landmarks are seen is taken to say nothing of the pose."""

    model: "Slam"
    x: Floats

    def sample(self, rng: Rng, n: int) -> Floats:
        model, rows = self.model, []
        for landmark in model.landmarks:
            far, off = MultivariateNormal(np.zeros(2), model.noise_cov()).sample(rng, n)
            distance, bearing = sight(self.x, landmark)
            seen = distance + far, wrapped(bearing + off)
            rows += [np.where(distance <= model.sensing_radius, each, np.nan) for each in seen]
        return np.array(rows)

    def logpdf(self, value: Floats) -> Floats:
        a, b, c, log_peaks = self.model.whiteners(value)
        far, off = _residuals(self.x, self.model.places(), _by_landmark(value))
        return log_peaks.sum() - 0.5 * ((a * far) ** 2 + (b * far + c * off) ** 2).sum(axis=0)


def _by_landmark(y: Floats) -> Floats:
    """The ranges and the bearings, each as a column."""
    return y.reshape(-1, 2, 1).transpose(1, 0, 2)


def _residuals(pose: Floats, landmark: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """Of the range and of the bearing. They are 0 for what was not seen."""
    distance, bearing = sight(pose, landmark)
    far, off = seen[0] - distance, wrapped(seen[1] - bearing)
    return np.where(np.isnan(seen[0]), 0.0, far), np.where(np.isnan(seen[1]), 0.0, off)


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

    def places(self) -> Floats:
        """The landmarks' two coordinates, each as a column. One with no place yet is far off."""
        return _by_landmark(np.where(np.isnan(self.landmarks), 1e9, self.landmarks))

    def whiteners(self, y: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """[[a, 0], [b, c]] makes the noise standard in what was seen of each; then its log peak."""
        has_range, has_bearing = ~np.isnan(_by_landmark(y))
        a, alone = 1 / self.range_sd, 1 / self.bearing_sd
        beside = 1 / np.sqrt(self.bearing_sd**2 - (self.range_bearing_cov * a) ** 2)
        b = has_range * has_bearing * (-self.range_bearing_cov * a * a * beside)
        log_c = np.where(has_range, np.log(beside), np.log(alone))
        log_peaks = has_range * (np.log(a) - LOG_SQRT_2PI) + has_bearing * (log_c - LOG_SQRT_2PI)
        return has_range * a, b, has_bearing * np.where(has_range, beside, alone), log_peaks

    def linearised(self, x: Floats, y: Floats) -> list[Floats]:
        """For each landmark and pose: the three entries of JᵀR⁻¹J, then the two of JᵀR⁻¹(y - h)."""
        a, b, c, _ = self.whiteners(y)
        far, off = _residuals(x, self.places(), _by_landmark(y))
        (far_east, far_north), (off_east, off_north) = sight_jacobian(x, self.places())
        first = a * far_east, a * far_north, a * far
        second = b * far_east + c * off_east, b * far_north + c * off_north, b * far + c * off
        pairs = (0, 0), (0, 1), (1, 1), (0, 2), (1, 2)
        return [first[p] * first[q] + second[p] * second[q] for p, q in pairs]

    def statistics(self, t: int, x: Floats, x_next: Floats, y: Floats) -> Floats:
        """JᵀR⁻¹J and JᵀR⁻¹(y - h + Jθ), with h linearised at the present map."""
        (ee, en, nn, to_east, to_north), (east, north) = self.linearised(x_next, y), self.places()
        pulls = to_east + ee * east + en * north, to_north + en * east + nn * north
        return np.stack([ee, en, nn, *pulls], axis=1).reshape(-1, x_next.shape[1])

    def m_step(self, statistic: Floats) -> "Slam":
        """A landmark that the statistic does not pin down keeps its place."""
        ee, en, nn, east, north = statistic.reshape(-1, 5).T
        determinant = ee * nn - en * en
        is_pinned = determinant > 1e-4 * (ee + nn) ** 2
        solved = np.array([nn * east - en * north, ee * north - en * east])
        solved = solved / np.where(is_pinned, determinant, 1.0)
        return self._replace(landmarks=np.where(is_pinned, solved, self.landmarks.T).T.copy())

    def score(self, t: int, x: Floats, x_next: Floats, y: Floats) -> Floats:
        return np.stack(self.linearised(x_next, y)[3:], axis=1).reshape(-1, x_next.shape[1])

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
        sensor_noise = self.noise_cov()
        for t, seen in enumerate(is_whole[: is_whole.argmax(axis=0).max() + 1]):
            speed, steering = self.control(t + 1)
            step = pose, speed * self.time_step, steering, self.wheelbase
            (by_pose, by_control), pose = drive_jacobians(*step), np.array(drive(*step))
            cov = by_pose @ cov @ by_pose.T + by_control @ noise @ by_control.T
            for j in np.flatnonzero(seen & np.isfinite(found[:, 0])):
                pose, cov = corrected(pose, cov, found[j], sightings[t, j], sensor_noise)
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
