"""How well the heights from 6.2 and from 7.3 micrometres agree: heights.py FOLDER.

Each scene of the folder is run twice, with band 14 and one vapour band. The scenes' own air is not
known, so both take the tropical standard atmosphere of McClatchey and others (1972).
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import fastchill as fc
from fastchill.evaluation.tables import markdown_table

HPA = [1013, 904, 805, 715, 633, 559, 492, 432, 378, 329, 286, 247, 213, 182, 156, 132, 111, 94, 79]
KELVIN = [300, 294, 288, 284, 277, 270, 264, 257, 250, 244, 237, 230, 224, 217, 210, 204, 197, 195]
KELVIN += [199]
SAME_TRACER = 1.0  # pixels between the two runs' vectors
HEADER = ["Heights", "Share", "Bias", "Median difference", "Rms difference", "Rms stated"]
HEADER += ["In 90 % interval"]


def both_runs(path: Path, profile: Path) -> dict[str, np.ndarray]:
    """Where both give one usable vector: the heights' difference, its stated error, and how."""
    scene, runs = xr.load_dataset(path), []
    for band in ("C08", "C10"):
        frames = [scene[[band, "C14"]].isel(time=time) for time in range(3)]
        runs.append(fc.estimate(*frames[1:], before=frames[:1], profile=profile))
    one, other = runs
    kept = (one.quality_flag | other.quality_flag) == 0
    kept &= np.hypot(*(one.displacement - other.displacement)) < SAME_TRACER
    found = {
        "difference": one.air_pressure - other.air_pressure,
        "stated": np.hypot(one.air_pressure_standard_error, other.air_pressure_standard_error),
        "flag": one.height_flag | other.height_flag,
        "by_vapour": (one.height_channel == 0) * 1 + (other.height_channel == 0),
    }
    return {name: values[kept] for name, values in found.items()}


def row(name: str, found: dict[str, np.ndarray], some: np.ndarray) -> list[str]:
    difference, stated = found["difference"][some], found["stated"][some]
    sizes = [difference.mean(), np.median(abs(difference))]
    sizes += [np.sqrt(np.mean(own**2)) for own in (difference, stated)]
    inside = np.mean(abs(difference) < 1.645 * stated)
    return [name, f"{some.mean():.0%}", *(f"{size:.0f}" for size in sizes), f"{inside:.0%}"]


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", fc.FastchillWarning)
    with tempfile.TemporaryDirectory() as aside:
        profile = Path(aside, "tropics.csv")
        lines = (f"{p},{t}\n" for p, t in zip(HPA, KELVIN, strict=True))
        profile.write_text("pressure_hPa,temperature_K\n" + "".join(lines))
        scenes = [both_runs(path, profile) for path in sorted(folder.glob("*.nc"))]
    found = {name: np.concatenate([own[name] for own in scenes]) for name in scenes[0]}
    is_clear = found["flag"] & 8 > 0
    groups = {
        "both as thin cloud": (found["by_vapour"] == 2) & ~is_clear,
        "one as thin cloud, one by the window": (found["by_vapour"] == 1) & ~is_clear,
        "both by the window": found["by_vapour"] == 0,
        "either in clear air": is_clear,
        "all that neither flags": found["flag"] == 0,
        "all": np.ones(is_clear.shape, bool),
    }
    print(markdown_table(HEADER, [row(name, found, some) for name, some in groups.items()]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
