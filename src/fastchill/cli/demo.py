"""``fastchill demo``."""

from argparse import Namespace

import numpy as np

from fastchill.estimation import estimate
from fastchill.evaluation.cases import shipped_case, simulated_case
from fastchill.evaluation.criteria import score
from fastchill.evaluation.layer_board import layer_errors, tracked_sky
from fastchill.evaluation.skies import SKIES, sky
from fastchill.storage.files import output_folder


def demo(options: Namespace) -> None:
    """Run three scenes whose motion is known, and set true errors beside expected ones."""
    folder = output_folder(options.output)
    print("The first run compiles the kernels, which takes about a minute.")
    for name, case in (("simulated", simulated_case()), ("era5", shipped_case())):
        result = estimate(case.first, case.second)
        result.save(folder / f"{name}.nc")
        result.plot(folder / f"{name}.png")
        scores = score(result, case.displacement)
        print(
            f"{name}: mean motion {np.hypot(*case.displacement).mean():.2f} px, "
            f"true error {scores['standard']:.3f} px, expected error {scores['expected']:.3f} px"
        )
    decks = sky(SKIES["two decks"])
    result = tracked_sky(decks, is_sequence=False)
    result.save(folder / "layers.nc")
    result.plot(folder / "layers.png")
    for name, (true, expected) in zip(("high", "low"), layer_errors(result, decks), strict=True):
        print(f"layers, {name} cloud: true error {true:.3f} px, expected error {expected:.3f} px")
    print("On real air the true error also holds what no image shows: patterns slip in the wind.")
    print("ERA5: contains modified Copernicus Climate Change Service information.")
    print(f"Wrote the netCDF files and pictures to {folder}")
