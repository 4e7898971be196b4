"""The sections of ``peers.py`` on real scenes. Each takes the folder of the reference data."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import turns

import fastchill as fc

CROPS = ("500:1012,1000:1512", "900:1412,300:812", "300:812,1800:2312")
# A shared core has a fast and a slow state, which last seconds. A median would pick one of them.
in_turns = partial(turns.in_turns, average=np.mean)


def goes_files(data):
    return sorted(data.glob("files/goes16/*.nc"))


def goes_pair(data, crop=None):
    return np.array(fc.read(*goes_files(data), crop=crop))[:, 0]


def peers_on(pair):
    """Calls for TV-L1 and for DIS, each on one core."""
    import cv2
    from skimage.registration import optical_flow_tvl1

    scaled = np.nan_to_num((pair - np.nanmin(pair)) / (np.nanmax(pair) - np.nanmin(pair)))
    cv2.setNumThreads(1)
    dis = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    return partial(optical_flow_tvl1, *scaled), partial(dis.calc, *np.uint8(255 * scaled), None)


def crops(data):
    for crop in CROPS:
        pair = goes_pair(data, crop)
        runs = [
            partial(fc.estimate, *pair, threads=t, layers=n) for n in (1, "auto") for t in (1, 2)
        ]
        *ours, peer, dis = in_turns(*runs, *peers_on(pair), rounds=7)
        print(f"GOES {crop}: TV-L1 {peer:.2f} s, DIS {dis / peer:.3f} of that")
        for name, one, two in (("layers=1", *ours[:2]), ("default", *ours[2:])):
            print(f"  {name}: {one / peer:.2f} of TV-L1 on one core; two cores {one / two:.2f}x")


def full_solver(data):
    for crop in CROPS:
        pair = goes_pair(data, crop)
        ours, full = fc.estimate(*pair, layers=1), fc.estimate(*pair, solver="full")
        apart = np.hypot(*(ours.displacement - full.displacement)).mean()
        bars = np.median(ours.expected_error) / np.median(full.expected_error)
        apart /= full.expected_error.mean()
        print(f"GOES {crop}: {apart:.2f} expected errors from the full solver, bars {bars:.2f}")


def lone_layer(pair, threads):
    fc.estimate(*pair, threads=threads, layers=1)


def sharing(data):
    """Runs at once, in processes of their own. Two show what a second core is worth here."""
    pair = goes_pair(data, CROPS[0])
    with ProcessPoolExecutor(3, get_context("spawn")) as pool:

        def at_once(count, threads):
            list(pool.map(lone_layer, [pair] * count, [threads] * count))

        at_once(6, 1)
        calls = (partial(at_once, *own) for own in ((3, None), (3, 1), (2, 1), (1, 1)))
        default, single, two, one = in_turns(*calls, rounds=9)
    print(f"Three runs at once: {default / single:.2f} times as long as with one thread each")
    print(f"Two runs of one thread each: {2 * one / two:.2f} times the work of one")


SECTIONS = (crops, sharing, full_solver)
