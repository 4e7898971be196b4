"""Convergence statistics of draws ``(chains, draws)``.

`r_hat` and `effective_sample_size` follow Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021),
"Rank-normalization, folding, and localization". Draws that are constant or not finite give the
worst value, never NaN.
"""

import numpy as np
from scipy.special import ndtri

from fastchill.support.types import Array


def _is_degenerate(draws: Array) -> bool:
    return not (np.isfinite(draws).all() and np.ptp(draws, axis=1).any())


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    ordered = np.sort(draws, axis=None)  # ties share their mean rank
    ranks = sum(np.searchsorted(ordered, draws, side) for side in ("left", "right")) / 2 + 0.5
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _scale_reduction(groups: Array) -> float:
    """The worse of the bulk's and the tails' ratio of total to within-group spread."""
    worst = 0.0
    for values in (groups, np.abs(groups - np.median(groups))):
        scores = _normal_scores(values)
        within, between = scores.var(axis=1, ddof=1).mean(), scores.mean(axis=1).var(ddof=1)
        ratio = between / within if within > 0 else np.inf if between > 0 else 0.0
        worst = max(worst, np.sqrt(1 - 1 / groups.shape[1] + ratio))
    return float(worst)


def r_hat(draws: Array) -> float:
    """Rank-normalised split R-hat, for chains of four draws or more."""
    return np.inf if _is_degenerate(draws) else _scale_reduction(_split(draws))


def r_hat_across_time(draws: Array) -> float:
    """R-hat for many short chains: does the ensemble look the same at each step?

    A short chain never covers the distribution, so comparing chains says nothing. Here the steps
    are the groups and the independent chains their members.
    """
    return np.inf if _is_degenerate(draws) else _scale_reduction(draws.T)


def effective_sample_size(draws: Array) -> float:
    """The bulk effective sample size, by Geyer's initial monotone sequence."""
    if _is_degenerate(draws):
        return 0.0
    scores = _normal_scores(_split(draws))
    length = scores.shape[1]
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    total = autocovariance[0] + scores.mean(axis=1).var(ddof=1)
    correlation = 1 - (autocovariance[0] * length / (length - 1) - autocovariance) / total
    correlation[0] = 1.0
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0.0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def effective_size_between_chains(draws: Array) -> float:
    """The effective sample size of many short chains, from the scatter of their means."""
    if not np.isfinite(draws).all() or not np.ptp(draws):
        return 0.0
    between = draws.mean(axis=1).var(ddof=1)
    total = between + draws.var(axis=1).mean()
    return float(len(draws) * total / max(between, total / draws.shape[1]))


def drift(draws: Array) -> float:
    """The relative change of a positive statistic from the chains' first half to their second.

    Three standard errors are taken off, so that chance alone gives 0.
    """
    if not np.isfinite(draws).all():
        return np.inf
    early, late = np.split(_split(draws).mean(axis=1), 2)
    change = late - early
    doubt = 3 * change.std(ddof=1) / np.sqrt(change.size) if change.size > 1 else 0.0
    level = max(np.abs(draws).mean(), np.finfo(float).tiny)
    return float(max(abs(change.mean()) - doubt, 0.0) / level)
