"""ArviZ's rank-normalised R-hat and ESS for thousands of quantities.

ArviZ ranks each quantity three times, which is most of its cost. Here the ranks are found in bulk.
"""

import numpy as np
from scipy.special import ndtri

from ..core.execution import parallel_map

_BLOCK = 32


def rhat_and_ess(draws: np.ndarray) -> np.ndarray:
    """Each quantity's R-hat, and the lesser of its bulk and tail ESS, from (chain, draw, quantity)."""
    blocks = np.array_split(draws, -(-draws.shape[-1] // _BLOCK), axis=-1)
    return np.hstack(parallel_map(_of_block, blocks))


def _of_block(draws: np.ndarray) -> np.ndarray:
    import arviz as az

    chains, half = np.moveaxis(draws, -1, 0).copy(), draws.shape[1] // 2
    halves, axes = np.hstack([chains[..., :half], chains[..., -half:]]), {"chain_axis": 1, "draw_axis": 2}
    with np.errstate(all="ignore"):
        bulk = _normal_scores(halves)
        folded = _normal_scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        rhat = np.fmax(*(az.rhat(scores, method="identity", **axes) for scores in (bulk, folded)))
        tail = az.ess(chains, method="tail", prob=(0.05, 0.95), **axes)
        ess = np.minimum(az.ess(bulk, method="identity", **axes), tail)
    return np.where(np.isnan(chains).any(axis=(1, 2)), np.nan, np.reshape([rhat, ess], (2, -1)))


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """Blom's, for each quantity along the first axis. Equal values share their mean rank."""
    count = chains[0].size
    by_twice_the_rank = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty((len(chains), count))
    for own, values in zip(scores, chains.reshape(-1, count), strict=True):
        order = values.argsort()
        ends = np.r_[0, np.flatnonzero(np.diff(values[order])) + 1, count]
        own[order] = by_twice_the_rank[ends[:-1] + ends[1:] - 1].repeat(np.diff(ends))
    return scores.reshape(chains.shape)
