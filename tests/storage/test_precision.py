"""What a file keeps of each plane, and the chunks that hold it."""

import h5py
import numpy as np
import pytest
import xarray as xr
from scenes import QUICK, shifted

import fastchill as fc
from fastchill.storage.chunks import FILTERS, write_planes
from fastchill.storage.precision import rounded
from fastchill.storage.result_format import PLANES


@pytest.mark.parametrize("name", [*PLANES, "layer_dx", "eastward_wind", "wind_error_correlation"])
def test_rounding_is_slight_final_and_keeps_what_is_not_finite(name):
    random = np.random.default_rng(0)
    values = random.normal(size=500) * 10 ** random.uniform(-20, 20, 500)
    values[:4] = np.nan, np.inf, 0.0, 0.5
    once = rounded(name, values)
    np.testing.assert_allclose(once, values, 2.0**-23 if name.endswith("dx") else 2.0**-12)
    np.testing.assert_array_equal(rounded(name, once), once)
    assert once[3] == 0.5


def test_a_thin_ellipse_stays_one_and_a_threshold_is_not_crossed():
    angle = np.random.default_rng(0).uniform(0, np.pi, 2000)
    x, y = 30 * np.cos(angle), 30 * np.sin(angle)
    planes = {"dx_variance": x * x + 1e-3, "dy_variance": y * y + 1e-3, "dx_dy_covariance": x * y}
    xx, yy, xy = (rounded(*own).astype(float) for own in planes.items())
    assert np.all(xx * yy > xy * xy)
    assert rounded("presence", np.float32([0.49999997]))[0] < 0.5


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "i1"])
def test_hdf5_reads_the_chunks_that_were_packed_for_it(dtype, tmp_path):
    values = np.random.default_rng(0).normal(0, 40, (2, 21, 30)).astype(dtype)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", (3, 2, 29, 30), dtype, chunks=(1, 1, 8, 16), **FILTERS)
        write_planes(file, {"image": values}, 2, (1,), (8, 0), are_new=False)
    with h5py.File(tmp_path / "a.h5") as file:
        found = file["image"][()]
    np.testing.assert_array_equal(found[1, :, 8:], values)
    assert np.count_nonzero(found) == np.count_nonzero(values)


@pytest.mark.parametrize("unit", [1.0, 1e-60])
def test_a_file_loses_under_a_hundredth_of_an_error_bar(unit, tmp_path):
    result = fc.estimate(*unit * np.array(shifted((96, 96), 9.5, -4.0)), **QUICK)
    result.save(path := tmp_path / "out.nc")
    again = fc.load(path)
    assert np.all(abs(again.displacement - result.displacement) < 0.01 * result.expected_error)
    assert np.all(abs(again.image - result.image) < 0.01 * result.image_error)
    np.testing.assert_allclose(again.expected_error, result.expected_error, 1e-3)
    assert again.displacement.dtype == again.covariance.dtype == float
    with h5py.File(path) as file:
        planes = [own for own in file.values() if own.ndim > 1]
        assert sum(own.id.get_storage_size() for own in planes) < 36 * 96**2
    assert xr.load_dataset(path, engine="netcdf4").dx.equals(xr.load_dataset(path).dx)
