"""What the reference's draws add to the distances between moments: the shape of each marginal density."""

import numpy as np

from ..mcmc.replicates import Moments
from .densities import Density, gaussian_log_density, is_continuous, sampled_log_density
from .distances import marginal_distances


class Shapes:
    """Each replicate's density of each variable at the snapshots. Constants and counts have none.

    Args:
        draws: (replicate, snapshot, draw, variable).
        rows: The position of each snapshot among the scored times.
        variables: The variables that count.
    """

    def __init__(self, draws: np.ndarray, rows: np.ndarray, variables: np.ndarray):
        places = [(snapshot, row, variable) for snapshot, row in enumerate(rows) for variable in variables]
        self._count = max(len(places), 1)
        self._shapes = {
            (snapshot, row, variable): Density.of(own)
            for snapshot, row, variable in places
            if is_continuous(own := draws[:, snapshot, :, variable])
        }

    def excess(
        self, subsets: list[np.ndarray], pools: list[Moments], own: Moments, own_draws: np.ndarray | None
    ) -> np.ndarray:
        """How much KL and Hellinger between densities exceed those between moments, as (2, pool).

        Densities are compared at a few times only. Adding the mean excess there to the moments' distance
        over all times keeps the bursts that those few times miss.
        """
        total = np.zeros((2, len(pools)))
        for (snapshot, time, variable), shape in self._shapes.items():
            mean, variance = own.mean[time, variable], own.variance[time, variable]
            if variance <= 0:
                continue
            means, variances = np.array(
                [(p.mean[time, variable], p.variance[time, variable]) for p in pools]
            ).T
            mass = np.stack([shape.mass[subset].mean(axis=0) for subset in subsets])
            draws = None if own_draws is None else own_draws[snapshot, :, variable]
            if draws is not None and is_continuous(draws):
                # Both stay as the kernel smoothed them, which treats them alike.
                total += Density(shape.grid, mass).distances(sampled_log_density(draws, shape.grid))
                total -= marginal_distances(mean - means, variances, variance)
            else:
                # Against any Gaussian the excess KL is the same: that from the Gaussian with p's own moments.
                p = Density(shape.grid, mass).with_moments(means, variances)
                total[0] += p.distances(gaussian_log_density(p.grid, means[:, None], variances[:, None]))[0]
                total[1] += _hellinger2_to_gaussian(p, mean, variance)
                total[1] -= marginal_distances(mean - means, variances, variance)[1]
        return total / self._count

    def apart(self, halves: list[np.ndarray]) -> dict[str, float]:
        """The distances between the densities of two halves of the replicates."""
        overlaps = [
            np.sqrt(np.prod([shape.mass[half].mean(axis=0) for half in halves], axis=0)).sum()
            for shape in self._shapes.values()
        ]
        if not overlaps:
            return {}
        # For nearby densities KL is four times the squared Hellinger distance, which the tails cannot spoil.
        return {"hellinger2_density": 1 - np.mean(overlaps), "kl_density": 4 * (1 - np.mean(overlaps))}


def _hellinger2_to_gaussian(p: Density, mean: float, variance: float) -> np.ndarray:
    cell = p.grid[0, 1] - p.grid[0, 0]
    if variance > (2 * cell) ** 2:
        return p.distances(gaussian_log_density(p.grid, mean, variance))[1]
    # A Gaussian too narrow for p's grid gets a grid of its own.
    x = mean + np.sqrt(variance) * np.linspace(-10, 10, 81)
    heights = np.stack(
        [np.interp(x, grid, mass / (grid[1] - grid[0]), 0, 0) for grid, mass in zip(*p, strict=True)]
    )
    return 1 - np.sqrt(heights * np.exp(gaussian_log_density(x, mean, variance))).sum(axis=-1) * (x[1] - x[0])
