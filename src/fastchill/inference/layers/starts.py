"""A start for each layer: the smooth fields that run through the most peaks."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fastchill.inference.layers.peaks import Peaks
from fastchill.model.statistics import CERTAIN
from fastchill.support.types import Array

STILL, APART, NEAR, FARTHEST = 0.5, 1.2, 1.5, 2.5  # pixels between a peak and zero, or a field
MOST_VOTES = 8.0  # of one peak
LEAST_VOTES, ENOUGH_VOTES = 0.1, 40.0  # for a layer to be tried: per tile, or in all
SPARE_TRIES = 2  # as the commonest motion may be the fringe of an earlier field
WIDTHS = (8.0, 4.0, 2.0, 2.0, 1.2, 1.2)  # tiles, over which a field follows its peaks ever closer
BIN = 0.5  # pixels


class Starts(NamedTuple):
    """``fields`` ``(2, rows, columns)`` by tile."""

    fields: list[Array]
    votes: list[Array]  # by tile: for each field, and then for the ground if it shows


def starts_from(peaks: Peaks, most: int) -> Starts:
    """At ``most`` so many. Each begins at the commonest motion that the earlier ones leave."""
    votes = np.minimum(peaks.scores - CERTAIN + 1, MOST_VOTES)
    least = min(LEAST_VOTES * peaks.broad[0].size, ENOUGH_VOTES)
    is_moving = np.hypot(*peaks.motions) > STILL
    fields: list[Array] = []
    is_left, voters = np.ones(len(votes), bool), list[Array]()
    for _ in range(most + SPARE_TRIES):
        if len(fields) == most or votes @ (is_moving & is_left) < least:
            break
        trial = [*map(np.copy, fields), _commonest(peaks, votes * (is_moving & is_left))]
        is_tried = np.hypot(*_misses(trial[-1], peaks)) < APART
        for width in WIDTHS:
            owned = _follow(trial, peaks, votes * is_moving, width)
        if votes @ owned[-1] >= least:
            fields, voters = trial, [*owned]
            is_left &= ~owned.any(axis=0) & (np.hypot(*_misses(fields[-1], peaks)) > APART)
        is_left &= ~(is_tried & is_moving)
    if votes @ (is_left & ~is_moving) >= least:
        voters.append(is_left & ~is_moving)
    by_tile = np.zeros((len(voters), *peaks.broad.shape[1:]))
    for own, is_own in zip(by_tile, voters, strict=True):
        np.add.at(own, tuple(peaks.tiles), votes * is_own)
    return Starts(fields, [*by_tile])


def _misses(field: Array, peaks: Peaks) -> Array:
    return peaks.motions - field[:, *peaks.tiles]


def _commonest(peaks: Peaks, votes: Array) -> Array:
    """The best field that is either even, or parallel to the broad motion."""
    found = []
    for field in (peaks.broad, 0 * peaks.broad + peaks.broad.mean(axis=(1, 2), keepdims=True)):
        bins = np.rint(_misses(field, peaks) / BIN).astype(int)
        corner = bins.min(axis=1, keepdims=True)
        np.add.at(counts := np.zeros(np.ptp(bins, axis=1) + 1), tuple(bins - corner), votes)
        counts = ndimage.gaussian_filter(counts, 1.5, mode="constant")
        best = corner.ravel() + np.unravel_index(counts.argmax(), counts.shape)
        found.append((counts.max(), field + BIN * best[:, None, None]))
    return max(found, key=lambda each: each[0])[1]


def _follow(fields: list[Array], peaks: Peaks, votes: Array, width: float) -> Array:
    """Move each field towards its best peak in every tile. Returns the peaks that each has."""
    misses = np.array([_misses(field, peaks) for field in fields])
    distances, tiles = np.hypot(*misses.swapaxes(0, 1)), tuple(peaks.tiles)
    merits = votes * np.exp(-0.5 * (distances / NEAR) ** 2)
    merits *= (distances == distances.min(axis=0)) & (distances < FARTHEST)
    for field, miss, merit in zip(fields, misses, merits, strict=True):
        np.maximum.at(best := np.zeros(field.shape[1:]), tiles, merit)
        merit *= merit == best[tiles]
        pull = np.zeros(field.shape)
        np.add.at(pull.transpose(1, 2, 0), tiles, (merit * miss).T)
        pull, weight = (
            ndimage.gaussian_filter(a, width, mode="constant", axes=(-2, -1)) for a in (pull, best)
        )
        field += pull / (weight + 0.2 / width**2)
    return merits > 0
