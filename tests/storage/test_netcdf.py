"""Writing straight to a disk that may fill up."""

import io

import numpy as np
import pytest
import xarray as xr

from fastchill.storage import netcdf

FULL_DISK = """
import resource, signal, sys, numpy as np, xarray as xr
from fastchill.storage.netcdf import write_netcdf
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
data = xr.Dataset({name: (("y", "x"), np.ones((100, 100))) for name in "abc"})
for size in (1, 3000, 100_000, 240_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, -1))
    try:
        write_netcdf(sys.argv[1], data)
    except OSError as error:
        print("Free some space" in str(error))
"""


def test_a_full_disk_gives_an_error_and_leaves_the_earlier_file(python, tmp_path):
    netcdf.write_netcdf(path := tmp_path / "out.nc", earlier := xr.Dataset({"a": ("x", [1, 2])}))
    assert python(FULL_DISK, path, PYTHONDONTWRITEBYTECODE="1").split() == ["True"] * 4
    assert xr.load_dataset(path).identical(earlier) and [*tmp_path.iterdir()] == [path]


@pytest.mark.parametrize("seed", range(4))
def test_hdf5_reads_back_what_it_wrote_whenever_the_disk_fails(seed):
    class Small(io.BytesIO):
        def write(self, data):
            if self.tell() >= 60 * seed:
                raise OSError("full")
            return super().write(data[:7])

    random, file, plain = np.random.default_rng(seed), netcdf._Unfailing(Small()), bytearray(300)
    for place, size, start in random.integers(1, 150, (30, 3)).tolist():
        file.seek(place)
        plain[place : place + size] = data = random.bytes(size)
        file.write(data)
        file.seek(start)
        assert file.read(100) == plain[start : start + 100]
    assert file.error
