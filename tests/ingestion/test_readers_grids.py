"""Maps and microscope images: netCDF, GeoTIFF, OME-TIFF and OME-Zarr. All files are synthetic."""

import shutil

import netCDF4
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from ntsdr_scale import StretchedNTSDR
from ntsdr_scale.exceptions import DataMismatchWarning
from tests.ingestion.files import Stored, as_first_version, noise, placed

LATITUDES, LONGITUDES = np.arange(-45.0, 46, 30), np.arange(0.0, 360, 60)
GLOBE = xarray.DataArray(noise(4, 6, dtype=np.float32), {"lat": LATITUDES, "lon": LONGITUDES}, name="wind")


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def from_date_line(grid):
    return grid.assign_coords(lon=(grid.lon + 180) % 360 - 180).sortby("lon")


def with_cf_names(grid):
    grid = grid.rename(lat="j", lon="i").copy(deep=True)
    grid.j.attrs["units"], grid.i.attrs["standard_name"] = "degree_N", "longitude"
    return grid


@pytest.mark.parametrize(
    "change",
    [
        lambda grid: grid[::-1].rename(lat="Latitude", lon="Longitude").T,
        lambda grid: with_cf_names(grid[::-1, ::-1].T),
        from_date_line,
        lambda grid: from_date_line(grid)[::-1, ::-1],
        lambda grid: grid.roll(lon=2, roll_coords=True),
    ],
)
def test_one_map_is_stored_alike_however_its_grid_is_laid_out(change):
    GLOBE.to_netcdf(placed("in/1.nc"))
    change(GLOBE).to_netcdf("in/2.nc")
    found = Stored("in")
    assert_array_equal(found.X, [GLOBE, GLOBE])
    assert "turned" in found.told and "elsewhere" not in found.told


def test_a_grid_that_repeats_its_first_meridian_is_rolled():
    closed = GLOBE[:, [0, 1, 2, 3, 4, 5, 0]].assign_coords(lon=np.arange(0.0, 361, 60))
    closed.to_netcdf(placed("in/1.nc"))
    GLOBE[:, [3, 4, 5, 0, 1, 2, 3]].assign_coords(lon=closed.lon.values - 180).to_netcdf("in/2.nc")
    assert_array_equal(Stored("in").X, [closed, closed])


def test_another_region_is_named_unless_the_earlier_ones_were_tiles():
    for name, start in (("in/1.nc", 0), ("in/2.nc", 20), ("new.nc", 40)):
        GLOBE.assign_coords(lon=start + np.arange(6.0)).to_netcdf(placed(name))
    assert "elsewhere" in Stored("in", "tiles.zarr").told
    assert not Stored("new.nc", like="tiles.zarr").summary.doubts
    Stored("in", "one.zarr", pattern="1.nc")
    assert "0 to 5" in (doubt := Stored("new.nc", like="one.zarr").summary.doubts[0]) and "40 and 45" in doubt


def test_a_model_turns_a_store_or_a_data_array_on_another_grid():
    days = xarray.DataArray(noise(12, 4, 6, dtype=np.float32), GLOBE.coords, ("day", "lat", "lon"), name="wind")
    days.to_netcdf("a.nc")
    other = from_date_line(days)[:, ::-1].rename(lat="latitude", lon="longitude").transpose("day", "longitude", ...)
    other.to_netcdf("b.nc")
    Stored("a.nc", "a.zarr"), Stored("b.nc", "b.zarr")
    model = StretchedNTSDR(core_shape=2, n_landmarks=4, tuning=None, random_state=0).fit("a.zarr", np.arange(12) % 2)
    for new in ("b.zarr", other):
        assert_allclose(model.transform(new), model.transform("a.zarr"))
    with pytest.warns(DataMismatchWarning, match="lat .* -5 to 85.* -45 to 45"):
        model.transform(days.assign_coords(lat=LATITUDES + 40))


@pytest.mark.parametrize("suffix", ["nc", "h5"])
@pytest.mark.parametrize("limits", [{"valid_range": np.int16([0, 200])}, {"valid_max": np.int16(200)}])
def test_values_outside_the_valid_range_are_missing(suffix, limits):
    counts = noise(3, 4, 5, dtype=np.int16)
    with netCDF4.Dataset("made.nc", "w") as file:
        axes = [file.createDimension(name, size).name for name, size in zip("tij", counts.shape, strict=True)]
        file.createVariable("snow", "i2", axes)[:] = counts
        file["snow"].setncatts(limits | {"scale_factor": 0.5})
    source = shutil.copy("made.nc", f"a.{suffix}")
    assert_array_equal(Stored(source, "s.zarr", fill_nan=-1).X, np.where(counts > 200, -1, counts / 2))
    as_first_version("s.zarr")
    assert_array_equal(Stored(source, like="s.zarr").X, counts / 2)


def save_geotiff(name, values, nodata=None, **options):
    tags = [] if nodata is None else [("GDAL_NODATA", "s", 0, nodata, True)]
    options = {"photometric": "minisblack", "extratags": tags} | options
    tifffile.imwrite(placed(name), values, **options)


@pytest.mark.parametrize(
    ("dtype", "mark", "text"),
    [("i2", -32768, "-32768"), ("u1", 0, "0"), ("f4", -999.9, "-999.9"), ("f4", np.finfo("f4").min, "-3.40282e+38")],
)
def test_nodata_is_missing_and_is_filled_before_resizing(dtype, mark, text):
    values = np.full((8, 8), 7, dtype)
    values[2, 3] = mark
    save_geotiff("a.tif", values, text)
    with pytest.raises(ValueError, match="missing value.*--fill-nan"):
        Stored("a.tif")
    assert_array_equal(Stored("a.tif", fill_nan=7).X, np.full((1, 8, 8), 7, dtype), strict=True)
    assert 0 < Stored("a.tif", fill_nan=0, resize=4).X.min() < 7


def test_a_color_is_nodata_only_in_all_its_levels():
    colors = noise(4, 4, 3)
    colors[0, 0], colors[1, 1, 0] = 0, 0
    save_geotiff("a.tif", colors, "0", photometric="rgb")
    found = Stored("a.tif", fill_nan=255).X[0]
    assert found[0, 0].tolist() == [255] * 3 and found[1, 1, 0] == 0


def test_separate_planes_are_bands_except_for_an_earlier_store():
    planes = noise(5, 8, 6, dtype=np.uint16)
    save_geotiff("in/a.tif", planes, planarconfig="separate")
    assert_array_equal(Stored("in").X, [np.moveaxis(planes, 0, -1)])
    save_geotiff("pages/a.tif", planes)
    Stored("pages", "s.zarr")
    as_first_version("s.zarr")
    assert_array_equal(Stored("in", like="s.zarr").X, [planes])


def test_other_numbers_of_bands_are_refused_without_advice_to_resize():
    for count in (5, 6):
        save_geotiff(f"in/{count}.tif", noise(8, 7, count), planarconfig="contig")
    with pytest.raises(ValueError, match="channels or bands") as caught:
        Stored("in")
    assert "--resize" not in str(caught.value)


def test_a_mask_marks_what_fill_nan_replaces():
    values = noise(8, 8)
    with tifffile.TiffWriter("a.tif") as file:
        file.write(values, metadata=None)
        file.write(values > 60, photometric="mask", subfiletype=4, metadata=None)
    found = Stored("a.tif")
    assert_array_equal(found.X, [values])
    assert "mask" in found.told
    assert_array_equal(Stored("a.tif", fill_nan=0).X, [np.where(values > 60, values, 0)])


def save_ome_tiff(name, values, stains, micrometers=0.5):
    sizes = {"PhysicalSizeX": micrometers, "PhysicalSizeY": micrometers}
    metadata = {"axes": "CYX", "Channel": {"Name": list(stains)}, **sizes}
    tifffile.imwrite(placed(name), values, ome=True, photometric="minisblack", metadata=metadata)


def save_ome_zarr(group, values, stains, micrometers=0.5):
    group = zarr.create_group(group) if isinstance(group, str) else group
    axes = [{"name": "c", "type": "channel"}] + [{"name": n, "type": "space", "unit": "micrometer"} for n in "yx"]
    scale = [{"type": "scale", "scale": [1, micrometers, micrometers]}]
    pyramid = {"axes": axes, "datasets": [{"path": "full", "coordinateTransformations": scale}]}
    group.attrs["ome"] = {"multiscales": [pyramid], "omero": {"channels": [{"label": each} for each in stains]}}
    group.create_array("full", data=values)


CELLS = noise(3, 6, 8, dtype=np.uint16)


@pytest.mark.parametrize(("save", "suffix"), [(save_ome_tiff, "ome.tif"), (save_ome_zarr, "zarr")])
def test_stains_are_matched_by_name_and_other_names_are_pointed_out(save, suffix):
    save(f"in/1.{suffix}", CELLS, ["Hoechst", "actin", "Cy5"])
    save(f"in/2.{suffix}", CELLS[[2, 0, 1]], ["CY5", "Hoechst", "actin"])
    found = Stored("in", "s.zarr")
    assert_array_equal(found.X, [CELLS, CELLS])
    assert found.modes[0]["labels"] == ["Hoechst", "actin", "Cy5"] and found.modes[1]["spacing"] == 0.0005
    save(f"new/1.{suffix}", CELLS[[1, 0, 2]], ["actin", "DAPI", "Cy5"])
    found = Stored("new", like="s.zarr")
    assert_array_equal(found.X, [CELLS])
    assert "DAPI, actin, Cy5 were taken for Hoechst, actin, Cy5" in found.summary.doubts[0]


def test_an_image_of_another_magnification_is_resampled():
    ramp = np.broadcast_to(np.arange(32, dtype=np.float32), (3, 24, 32))
    save_ome_tiff("old/a.ome.tif", CELLS, "abc", 0.5)
    save_ome_tiff("new/a.ome.tif", ramp, "abc", 0.25)
    Stored("old", "s.zarr")
    found = Stored("new", like="s.zarr")
    assert_allclose(found.X[0, 0, 0], 15.5 + 2 * (np.arange(8) - 3.5))
    assert "0.25x0.25 µm were resampled to 0.5x0.5 µm" in found.summary.doubts[0]


def test_imagej_and_geotiff_give_their_pixel_sizes_and_dots_per_inch_do_not():
    metadata = {"axes": "ZYX", "unit": "micron", "spacing": 3}
    tifffile.imwrite(placed("in/a.tif"), noise(5, 6, 8), imagej=True, resolution=(4, 2), metadata=metadata)
    assert [mode["spacing"] for mode in Stored("in").modes] == [0.003, 0.0005, 0.00025]
    keys = ("GeoKeyDirectoryTag", "H", 8, (1, 1, 0, 1, 1024, 0, 1, 1), True)
    save_geotiff("b.tif", noise(6, 8), extratags=[keys, ("ModelPixelScaleTag", "d", 3, (10, 20, 0), True)])
    assert [mode["spacing"] for mode in Stored("b.tif").modes] == [20_000, 10_000]
    save_geotiff("c.tif", noise(6, 8), resolution=(300, 300))
    assert Stored("c.tif").modes == [{"name": "row"}, {"name": "column"}]


def test_resizing_a_hyperstack_as_a_volume_leaves_its_channels():
    stack = np.broadcast_to(np.uint8([10, 200])[:, None, None], (6, 2, 8, 8))
    tifffile.imwrite(placed("in/a.tif"), stack, imagej=True, metadata={"axes": "ZCYX"})
    assert_array_equal(Stored("in", resize=(3, 4, 4)).X[0], stack[:3, :, :4, :4])


def test_every_field_of_a_plate_is_a_sample():
    plate = zarr.create_group("plate.zarr", attributes={"ome": {"plate": {"wells": [{"path": "C/7"}]}}})
    well = plate.create_group("C").create_group("7", attributes={"ome": {"well": {"images": []}}})
    for field in range(2):
        save_ome_zarr(well.create_group(str(field)), CELLS + field, "abc")
    found = Stored("plate.zarr")
    assert_array_equal(found.X, [CELLS, CELLS + 1])
    assert found.ids == ["C/7/0", "C/7/1"]
