"""Files with groups, in which a variable finds its coordinates above or beside itself."""

import posixpath
import re
from collections.abc import Mapping
from pathlib import PurePosixPath

import xarray as xr

from fastchill.geo import axes
from fastchill.readers.formats.base import decoded
from fastchill.support.types import Record

POINTERS = ("coordinates", "grid_mapping", "ancillary_variables")
# ``open_groups`` takes no notice of ``decode_cf=False``.
RAW: Record = dict.fromkeys(
    (
        "mask_and_scale",
        "decode_times",
        "decode_timedelta",
        "decode_coords",
        "concat_characters",
        "cache",
    ),
    False,
)


def self_contained(groups: Mapping[str, xr.Dataset]) -> list[xr.Dataset]:
    """Each raw group, decoded, with what it inherits and what its variables point to."""
    datasets = []
    for name, raw in groups.items():
        raw, here = raw.copy(), PurePosixPath("/", name)
        above = [groups[str(parent)] for parent in here.parents if str(parent) in groups]
        for parent in above:
            raw.attrs = parent.attrs | raw.attrs
            raw = raw.assign_coords(
                {
                    key: values.variable.squeeze() if key not in raw.dims else values.variable
                    for key in parent.variables.keys() - raw.variables.keys()
                    if ((values := parent[key]).dims == (key,) and key in raw.dims)
                    or (values.size == 1 and axes.role(values) == "time" and not _has_clock(raw))
                }
            )
        borrowed = {}
        for variable in raw.variables.values():
            for key in (key for key in POINTERS if isinstance(variable.attrs.get(key), str)):
                for word in re.findall(r"[^\s:]+", variable.attrs[key]):
                    folder, short = posixpath.split(word)
                    homes = [groups.get(posixpath.normpath(here / folder))] if folder else above
                    home = next((h for h in homes if h is not None and short in h.variables), None)
                    if home is not None and short not in raw.variables:
                        borrowed[short] = home.variables[short]
                variable.attrs[key] = re.sub(r"\S*/", "", variable.attrs[key])
        datasets.append(decoded(raw.assign(borrowed)))
        datasets[-1].encoding |= {"group": name.strip("/"), "borrowed": [*borrowed]}
    return datasets


def _has_clock(raw: xr.Dataset) -> bool:
    return any(axes.role(raw[name]) == "time" for name in raw.variables)
