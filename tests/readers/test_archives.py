"""Files as archives deliver them read as the files inside do."""

import bz2
import gc
import gzip
import lzma
import shutil
import tempfile
import zipfile

import numpy as np
import pytest
import xarray as xr
from files import on_latitude_longitude
from radiances import SOUNDING

import fastchill as fc
from fastchill.readers.formats import packed
from fastchill.readers.winds import reports_in


def zipped(data):
    with tempfile.TemporaryFile() as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("folder/inside.nc", data)
        file.seek(0)
        return file.read()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": zipped}


def assert_reads_as(paths, clean):
    for found, right in zip(fc.read(*paths), fc.read(*clean), strict=True):
        xr.testing.assert_identical(found, right)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("suffix", PACKERS)
def test_a_packed_file(suffix, engine, tmp_path):
    on_latitude_longitude().to_netcdf(plain := tmp_path / "in.nc", engine=engine)
    (path := tmp_path / f"in.nc.{suffix}").write_bytes(PACKERS[suffix](plain.read_bytes()))
    assert_reads_as([path], [plain])
    assert set(tmp_path.iterdir()) == {plain, path}


@pytest.mark.parametrize("kind", ["mrms-codes/VIL*", "fmi-geotiff/*"])
def test_producers_files_in_gzip(kind, shared, tmp_path):
    for path in (clean := sorted(shared.glob(f"reports/{kind}"))):
        (tmp_path / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_reads_as(sorted(tmp_path.iterdir()), clean)


def test_a_packed_sounding(tmp_path):
    (path := tmp_path / "air.csv.gz").write_bytes(gzip.compress(SOUNDING.encode()))
    assert reports_in(path, as_profile=True).soundings[0].levels["pressure"].max() == 1000


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("with_folder", [False, True])
def test_a_zipped_zarr_store(with_folder, version, tmp_path):
    pytest.importorskip("zarr")
    on_latitude_longitude().to_zarr(store := tmp_path / "in.zarr", zarr_format=version)
    path = shutil.make_archive(store, "zip", *((tmp_path, store.name) if with_folder else (store,)))
    assert_reads_as([path], [store])


def test_few_copies_are_kept_however_many_files_are_open(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    source, paths = on_latitude_longitude().isel(time=0), []
    for n in range(packed.KEPT + 3):
        own = source.assign(q=source.q + n, time=source.time + np.timedelta64(n, "h"))
        paths.append(tmp_path / f"{n}.nc.gz")
        paths[-1].write_bytes(gzip.compress(own.to_netcdf(engine="scipy")))
    first, last = fc.read(*paths, time=(0, -1))
    np.testing.assert_allclose(last.values - first.values, len(paths) - 1)
    gc.collect()
    assert 0 < len([*scratch.iterdir()]) <= packed.KEPT


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_bad_archive_is_named(suffix, tmp_path, monkeypatch):
    data = on_latitude_longitude().to_netcdf(engine="scipy")
    whole, path = PACKERS[suffix](bytes(data)), tmp_path / f"in.{suffix}"
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(fc.InputError, match=rf"in\.{suffix}.*truncated"):
        fc.read(path)
    path.write_bytes(PACKERS[suffix](bytes(10_000)))
    with pytest.raises(fc.InputError, match=rf"in\.{suffix} holds is of unknown format"):
        fc.read(path)
    path.write_bytes(whole)
    monkeypatch.setattr(packed, "LARGEST", len(data) - 1)
    with pytest.raises(fc.InputError, match=rf"in\.{suffix} is too large"):
        fc.read(path)
