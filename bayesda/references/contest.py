"""Judging between plain and guided samples of one time, by their evidence.

Particles that all miss a mode agree with each other. But any proposal's estimate of the evidence is unbiased,
so it exceeds the true one by c nats with a probability of at most exp(-c). A reference whose evidence is
beaten by several nats has missed something, whether or not the model suits the data.
"""

import numpy as np

from ..mcmc.certificate import MIN_ESS
from ..mcmc.replicates import Replicates

# A larger error shows a far mode that few particles reach.
MOST_VARIANCE_ERROR = 0.1
# In deviations. A sample with a larger Monte Carlo error gives way to a more precise one.
ROUGH = 0.04
# The log of a ratio of deviations.
_WIDER = 0.1
# In deviations. A smaller difference does not matter.
_SAME = 0.03
_REFUTING_NATS, _OUTWEIGHING_NATS = 5.0, 2.0
# In nats. Runs whose evidence has a smaller error have followed the same modes.
_STEADY = 0.5
# A ratio of second moments. Starved runs in the same mode seldom show so much.
_MUCH_WIDER = 4.0
# In deviations. Even a single draw from the same mode is nearer than this.
_APART = 5.0


def winner(holder: Replicates | None, challenger: Replicates | None) -> Replicates | None:
    """The one to score against, or None if neither can be trusted. Each covers one time, the same."""
    given = [own for own in (holder, challenger) if own is not None]
    sound = [
        own
        for own in given
        if not own.starved[0] and not any(_refutes(other, own) for other in given if other is not own)
    ]
    if len(sound) < 2:
        return sound[0] if sound else None
    first, second = sound
    # Runs that missed a jump keep stray weight long after it, which would pass for a mode of their finding.
    if second.log_evidence - first.log_evidence > _OUTWEIGHING_NATS + 2 * second.log_evidence_error:
        return second
    if agree(first, second):
        # A rare mode gives a sample errors so large that it agrees with one that lacks the mode.
        if _reaches_further(second, first, max(_SAME, 2 * roughness(second)[0])):
            return second
        is_rough = roughness(first)[0] > max(ROUGH, roughness(second)[0])
        return second if is_rough and not _reaches_further(first, second, _WIDER) else first
    if np.isnan(surplus := first.log_evidence - second.log_evidence):
        return None
    if abs(surplus) > margin(first, second):
        return first if surplus > 0 else second
    # A far mode can be too light to show in the evidence. Missing it narrows the distribution.
    with np.errstate(all="ignore"):
        is_wider = np.nansum(np.log(_marginals(first)[1] / _marginals(second)[1])) > 0
    wide, narrow = sound if is_wider else sound[::-1]
    # Particles that lag behind a jump are wider too, but only nearby, and their runs scatter.
    is_lagging = roughness(wide)[0] > roughness(narrow)[0] and not _reaches_further(wide, narrow, 0.0)
    return narrow if is_lagging else wide


def margin(first: Replicates, second: Replicates) -> float:
    """How far two sound estimates of one log evidence may differ."""
    return 3 * float(np.hypot(first.log_evidence_error, second.log_evidence_error)) + 0.05


def agree(first: Replicates, second: Replicates) -> bool:
    """Whether the means and deviations match within four Monte Carlo errors, plus 3% of a deviation."""
    own, other = _marginals(first), _marginals(second)
    scale = np.maximum(own[1], other[1]) + 1e-7 * abs(own[0])
    return bool(np.all(abs(own - other) <= 4 * np.hypot(first.errors(0), second.errors(0)) + _SAME * scale))


def variance_error(replicates: Replicates) -> float:
    """The largest relative error of a scored variance."""
    return float(2 * _relative_errors(replicates)[1, 0])


def roughness(replicates: Replicates) -> np.ndarray:
    """At each time, the largest error of a scored mean or deviation, in deviations."""
    return _relative_errors(replicates).max(axis=0)


def _relative_errors(replicates: Replicates) -> np.ndarray:
    (mean, variance, _), (means, variances, _) = replicates.pooled(), replicates.replicates
    with np.errstate(all="ignore"):
        each = [means / np.sqrt(variance), (variances + (means - mean) ** 2) / (2 * variance)]
        errors = np.std(each, axis=1, ddof=1) / np.sqrt(replicates.size)
    return np.where(variance <= (1e-12 * mean) ** 2, 0.0, errors)[..., replicates.scored].max(axis=-1)


def _refutes(challenger: Replicates, holder: Replicates) -> bool:
    """It may be starved itself: its evidence is still unbiased, and its mean shows where that weight lies."""
    surplus = challenger.log_evidence - holder.log_evidence
    (mean, deviation), other = _marginals(holder), _marginals(challenger)[0]
    with np.errstate(all="ignore"):
        gap = np.nanmax(abs(other - mean) / (deviation + 1e-7 * abs(mean)), initial=0.0)
        # A mode of that weight, so far away, would more than double the variance.
        if gap > _APART and min(surplus, 0.0) + 2 * np.log(gap) > np.log(2):
            return True
        # So would one that most runs have found, though it is near or moves their mean little.
        means, variances = (part[:, 0, holder.scored] for part in challenger.replicates[:2])
        square = (deviation + 1e-7 * abs(mean)) ** 2
        moments = np.median(variances + (means - mean) ** 2, axis=0) / square
        # Runs that have collapsed lie aside too, but they are narrow.
        usual = np.nanmax(moments, initial=0.0, where=np.median(variances, axis=0) > square)
        if challenger.starved[0] and usual > _MUCH_WIDER and min(surplus, 0.0) + np.log(usual - 1) > 0:
            return True
        # Its particles can show that such weight exists, and still be too few to measure it well.
        ratio = np.nanmax(_marginals(challenger)[1] / deviation, initial=0.0) ** 2
        if challenger.starved[0] and challenger.ess is not None and ratio > 1.5:
            # One lucky particle gives a lead of one error.
            lead = np.divide(1 - 1 / ratio, variance_error(challenger))
            is_steady = challenger.log_evidence_error < _STEADY and surplus > -_OUTWEIGHING_NATS
            is_far = is_steady and _reaches_further(challenger, holder, _WIDER)
            if (lead > 3 and challenger.ess[0] >= MIN_ESS) or (lead > 1.3 and is_far):
                return True
    # A mode that was missed earlier, and has since merged or died out, spoils only the evidence.
    is_same = not challenger.starved[0] and agree(challenger, holder)
    return bool(surplus > _REFUTING_NATS + margin(challenger, holder)) and not is_same


def _reaches_further(sample: Replicates, other: Replicates, least: float) -> bool:
    """Whether it is wider by weight that lies far from the other, which may have missed a mode there.

    A weight w at a distance d moves the mean by w d, and the second moment by w d². The log of the ratio of
    deviations must be over `least`.
    """
    (mean, deviation), (centre, scale) = _marginals(sample), _marginals(other)
    with np.errstate(all="ignore"):
        offset, ratio = (mean - centre) / scale, deviation / scale
        return bool(((np.log(ratio) > least) & (ratio**2 + offset**2 - 1 > _APART * abs(offset))).any())


def _marginals(replicates: Replicates) -> np.ndarray:
    mean, variance = (part[0, replicates.scored] for part in replicates.pooled()[:2])
    return np.stack([mean, np.sqrt(abs(variance))])
