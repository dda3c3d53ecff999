"""Distances and speeds on the Earth, taken as a sphere. Angles are degrees, and lengths metres."""

import numpy as np

RADIUS = 6.371e6


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Between unit vectors, along the great circle."""
    return 2 * RADIUS * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))


def speeds(seconds: np.ndarray, points: np.ndarray, lag: int = 1) -> np.ndarray:
    """From each fix of a track to the one `lag` later."""
    return distance(points[lag:], points[:-lag]) / (seconds[lag:] - seconds[:-lag])


def spikes(seconds: np.ndarray, points: np.ndarray, limit: float) -> np.ndarray:
    """The speed of the jump to each fix that leaves a track faster than the limit and returns; else zero."""
    speed, found = speeds(seconds, points), np.zeros(len(seconds))
    if len(seconds) > 2:
        is_spike = (speed[:-1] > limit) & (speed[1:] > limit) & (speeds(seconds, points, 2) <= limit)
        found[1:-1] = np.where(is_spike, speed[:-1], 0)
    return found


def to_plane(points: np.ndarray, lon: float, lat: float) -> np.ndarray:
    """East and north in the azimuthal equidistant projection about (lon, lat)."""
    centre, east, north = unit_vectors(np.array([lon, lon + 90, lon]), np.array([lat, 0, lat + 90]))
    stretch = RADIUS / np.sinc(distance(points, centre) / RADIUS / np.pi)
    return np.stack([points @ east, points @ north], axis=-1) * stretch[..., None]
