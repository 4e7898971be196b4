"""The sections of ``peers.py`` on real scenes. Each takes the folder of the reference data."""

import cProfile
import pstats
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import turns
import xarray as xr

import fastchill as fc

CROPS = ("500:1012,1000:1512", "900:1412,300:812", "300:812,1800:2312")
FULL_DISC, TILE = 5424**2, 1024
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


def sequences(data):
    with xr.open_dataset(data / "clouds/scene-07.nc") as scene:
        bands = np.stack([scene[name][2:6] for name in ("C08", "C10", "C14")], axis=1)
    with xr.open_dataset(data / "files/era5-july.nc") as scene:
        humidity = scene.q.sel(level=100).to_numpy()[:8, None]
    for name, frames in (("Three bands over four frames", bands), ("Eight small frames", humidity)):
        at = len(frames) // 2
        whole = partial(
            fc.estimate, *frames[at - 1 : at + 1], before=frames[: at - 1], after=frames[at + 1 :]
        )
        long, short = in_turns(whole, partial(fc.estimate, *frames[at - 1 : at + 1, -1]), rounds=5)
        print(f"{name}: {long:.1f} s, {long / short:.1f} times a pair of the last band")


def file_to_file(data, folder, **options):
    fc.estimate(*fc.read(*goes_files(data)), **options).save(Path(folder) / "out.nc")


def in_tiles(data, folder):
    fc.run_batch(goes_files(data), Path(folder) / "out.nc", tile=TILE, progress=False)


def apart(data, task):
    """The seconds and the peak bytes of a ``task`` in a new process, with its kernels loaded."""
    printed = subprocess.check_output([sys.executable, __file__, data, task.__name__], text=True)
    return np.array(printed.split()[-2:], float)


def whole_scene(data):
    peers, found = peers_on(goes_pair(data)), []
    for _ in range(3):
        times = [time.perf_counter()]
        for peer in peers:
            peer()
            times.append(time.perf_counter())
        found.append([*apart(data, file_to_file), *np.diff(times)])
    ours, memory, peer, dis = np.median(found, axis=0)
    print(f"The whole pair, file to file: {ours:.1f} s in {memory / 1e9:.2f} GB")
    print(f"  {ours / peer:.2f} of TV-L1's {peer:.1f} s; DIS {dis / peer:.3f} of that")


def full_disc(data):
    (seconds, memory), size = apart(data, in_tiles), goes_pair(data)[0].size
    print(f"The whole pair in tiles of {TILE}: {seconds:.0f} s in {memory / 1e9:.2f} GB")
    print(f"  scaled by pixels to a full disc: {seconds * FULL_DISC / size / 60:.1f} minutes")


def serial_share(data):
    """On one thread, the time outside all that threads share: kernels, bands and chains."""
    from numba.core.dispatcher import Dispatcher

    pair = goes_pair(data)
    fc.estimate(*pair[:, :512, :512])
    modules = (m for name, m in list(sys.modules.items()) if name.startswith("fastchill.kernels."))
    kernels = (k.py_func for m in modules for k in vars(m).values() if isinstance(k, Dispatcher))
    shared = {(Path(k.__code__.co_filename).name, k.__name__) for k in kernels}
    shared |= {("bands.py", "fill"), ("_base.py", "result")}
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "on arrays": partial(fc.estimate, *pair, threads=1),
            "file to file": partial(file_to_file, data, folder, threads=1),
        }
        for name, run in runs.items():
            with cProfile.Profile() as profile:
                run()
            stats = pstats.Stats(profile)
            each = stats.stats.items()
            parts = (row[3] for (file, _, own), row in each if (Path(file).name, own) in shared)
            serial = 1 - sum(parts) / stats.total_tt
            most = 1 / (serial + (1 - serial) / 16)
            print(f"Serial share of the whole pair, {name}: {serial:.0%}; 16 cores {most:.1f}x")


SECTIONS = (crops, sharing, sequences, whole_scene, full_disc, serial_share, full_solver)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = Path(sys.argv[1])
    fc.estimate(*fc.read(*goes_files(data), crop="500:700,1000:1200"), layers=2).to_xarray()
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        {"file_to_file": file_to_file, "in_tiles": in_tiles}[sys.argv[2]](data, folder)
        print(
            time.perf_counter() - began, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        )
