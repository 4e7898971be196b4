"""GRIB 1 and 2."""

import logging
from pathlib import Path

import xarray as xr

from fastchill.readers.formats.base import Format
from fastchill.support.checks import require


def _grib(path: Path) -> list[xr.Dataset]:
    cfgrib = require("cfgrib", "Reading GRIB", "formats")
    logging.getLogger("cfgrib").setLevel(logging.CRITICAL)
    # No index file is written beside the input: cfgrib's are pickles.
    options = {"indexpath": "", "errors": "warn"}
    for _ in cfgrib.messages.FileStream(str(path), errors="raise").items():
        pass  # finds a truncated message, which opening would skip in silence
    datasets = list(cfgrib.open_datasets(str(path), backend_kwargs=options))
    for dataset in datasets:
        kinds = {variable.attrs.get("GRIB_typeOfLevel", "") for variable in dataset.values()}
        dataset.encoding["level_type"] = min(kinds, default="")
    return datasets


GRIB = Format("GRIB", lambda path, head: b"GRIB" in head, _grib)  # perhaps after a bulletin header
