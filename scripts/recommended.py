"""The sections of ``peers.py`` on the recommended run, and on whole commands.

Each takes the folder of the reference data. TV-L1 gets every consecutive pair of every band.
"""

import os
import sys
import tempfile
import time
from functools import partial
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray as xr
from real_scenes import goes_files, goes_pair, in_turns, peers_on

import fastchill as fc

sys.path.append(str(Path(__file__).parents[1] / "asv_benchmarks"))
from commands import BANDS, RECOMMENDED, measured_run, mosaic_file

FULL_DISC = 5424**2


def frames_of(path):
    return xr.load_dataset(path)[BANDS].to_dataarray().to_numpy().swapaxes(0, 1)[:4]


def tv_l1(frames):
    """Its seconds."""
    calls = [peers_on(np.array(own))[0] for band in frames.swapaxes(0, 1) for own in pairwise(band)]
    began = time.perf_counter()
    for call in calls:
        call()
    return time.perf_counter() - began


def scenes(data):
    ratios = []
    for path in sorted(data.glob("clouds/scene-*.nc")):
        frames = frames_of(path)
        run = partial(fc.estimate, *frames[2:], before=frames[:2], threads=1)
        ours, peer = in_turns(run, partial(tv_l1, frames), rounds=1)
        ratios.append(ours / peer)
        print(f"{path.stem}: {ours:.1f} s on one core, {ratios[-1]:.2f} of TV-L1")
    print(f"Median {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


def mosaics(data):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "out.nc")
        small, large = (mosaic_file(data / "clouds/mosaic.py", side, folder) for side in (3, 9))
        options = *RECOMMENDED, "-o", out
        measured_run(small, *options, "--crop", ":64,:64", "--layers", 2)  # compiles
        print("Mosaic of side 3 on one core:", end=" ", flush=True)
        alone = measured_run(small, *options, "--threads", 1, start=[__file__])[0]
        (seconds, memory), peer = measured_run(small, *options), tv_l1(frames_of(small))
        print(f"  On all: {seconds:.1f} s, {seconds / peer:.2f} of TV-L1, {alone / seconds:.2f}x")
        print(
            f"  {memory / 1e9:.2f} GB, and {out.stat().st_size / 768**2:.0f} bytes a pixel on disk"
        )
        more, memory = measured_run(large, *options)
    print(f"Side 9: {more:.0f} s, {more / 9 / seconds:.2f} times per pixel, {memory / 1e9:.2f} GB")
    print(f"  scaled by pixels to a full disc: {more * FULL_DISC / 2304**2 / 60:.0f} minutes")


def whole_pair(data):
    pair = goes_pair(data)[:, None]
    with tempfile.TemporaryDirectory() as folder:
        arguments = *goes_files(data), "-o", (out := Path(folder, "out.nc"))
        found = [[*measured_run(*arguments), tv_l1(pair)] for _ in range(3)]
        size = out.stat().st_size / pair[0].size
    ours, memory, peer = np.median(found, axis=0)
    print(f"The GOES pair, file to file: {ours:.1f} s, {ours / peer:.2f} of TV-L1")
    print(f"  {memory / 1e9:.2f} GB, and {size:.0f} bytes a pixel on disk")


def first_result(data):
    """With nothing compiled."""
    scene = data / "clouds/scene-10.nc"
    for name, options in (("one band's pair", ["--var", BANDS[-1]]), ("recommended", RECOMMENDED)):
        with tempfile.TemporaryDirectory() as folder:
            empty = os.environ | {"NUMBA_CACHE_DIR": folder}
            seconds = measured_run(scene, *options, "-o", Path(folder, "out.nc"), env=empty)[0]
        print(f"The first result, {name}: {seconds:.0f} s")


def serial_share():
    """Run the command on one core, and tell the share that is outside the work that cores share."""
    from fastchill.batch import output, scene
    from fastchill.cli.main import main

    shared = []

    def timed(function):
        def call(*arguments):
            began = time.process_time()
            found = function(*arguments)
            shared.append(time.process_time() - began)
            return found

        return call

    with (
        patch.object(scene, "tile_file", timed(scene.tile_file)),
        patch.object(output, "write_planes", timed(output.write_planes)),
    ):
        status = main()
    whole = time.process_time()
    print(f"{whole:.1f} s, of which {1 - sum(shared) / whole:.1%} is serial", file=sys.stderr)
    return status


SECTIONS = (scenes, mosaics, whole_pair, first_result)

if __name__ == "__main__":
    sys.exit(serial_share())
