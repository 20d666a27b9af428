import gzip
import os
import shutil
import struct
import subprocess
import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.errors import InputError
from kpca_bids.io.images import check_same_grid, load_data, open_image, save_like
from kpca_bids.io.maps import load_mask, load_noise_map
from tests.io.samples import AFFINE, claim_shape, save, signal

OBLIQUE = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, -0.2, 0.1) * [2, 2.5, 3], [10, -20, 30])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", "<i2", ">i2", "u1"])
def test_every_encoding_loads_and_saves_the_same(tmp_path, name, kind, dtype):
    header = kind.header_class(endianness=dtype[0] if dtype[0] in "<>" else "<")
    header.set_data_dtype(dtype)
    nib.save(kind(signal().astype(dtype), AFFINE, header), tmp_path / name)
    data, image = load_data(tmp_path / name)
    assert data.dtype == np.float32 and data.flags.f_contiguous
    np.testing.assert_array_equal(data, signal())
    save_like(tmp_path / f"out-{name}", data + 0.25, image)
    saved = nib.load(tmp_path / f"out-{name}")
    assert saved.get_data_dtype() == np.float32
    np.testing.assert_array_equal(saved.get_fdata(), signal() + 0.25)
    np.testing.assert_array_equal(saved.affine, AFFINE)


def test_scaled_integers_are_scaled_once_and_never_cast_back(tmp_path):
    stored = nib.Nifti1Image(signal().astype(np.int16), AFFINE)
    stored.header.set_slope_inter(704.5, -3)
    stored.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"moves the data's offset"))
    nib.save(stored, tmp_path / "a.nii.gz")
    data, image = load_data(tmp_path / "a.nii.gz")
    save_like(tmp_path / "out.nii.gz", data, image)
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii.gz").get_fdata(), signal() * 704.5 - 3)


@pytest.mark.parametrize(("qform_code", "sform_code"), [(1, 0), (0, 2), (1, 4)])
def test_output_keeps_both_matrices_and_their_codes(tmp_path, qform_code, sform_code):
    stored = nib.Nifti1Image(signal(), None)
    stored.header.set_qform(OBLIQUE, qform_code)
    stored.header.set_sform(OBLIQUE @ np.diag([-1, 1, 1, 1]), sform_code)
    stored.header.set_xyzt_units("mm", "sec")
    stored.header.set_dim_info(0, 1, 2)
    stored.header["pixdim"][4] = 8.5
    nib.save(stored, tmp_path / "a.nii")
    save_like(tmp_path / "out.nii", *load_data(tmp_path / "a.nii"))
    assert (tmp_path / "out.nii").read_bytes() == (tmp_path / "a.nii").read_bytes()


@pytest.mark.parametrize(
    ("data", "dtype"),
    [(signal()[..., 0] > 150, "u1"), (signal() * (1 + 2j), "c8"), (signal().reshape(6, 5, 4, 2, 4), "f4")],
)
def test_masks_complex_and_five_dimensions_round_trip(tmp_path, data, dtype):
    save_like(tmp_path / "out.nii.gz", data, nib.Nifti1Image(signal(), AFFINE))
    assert nib.load(tmp_path / "out.nii.gz").get_data_dtype() == dtype
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii.gz").dataobj, data)
    np.testing.assert_array_equal(load_data(tmp_path / "out.nii.gz")[0], data)


def test_bytes_depend_on_the_data_alone(tmp_path):
    like = nib.Nifti1Image(signal(), AFFINE)
    save_like(tmp_path / "a.nii.gz", signal(), like)
    save_like(tmp_path / "b.nii.gz", np.asfortranarray(signal(), dtype=float), like)
    assert (tmp_path / "a.nii.gz").read_bytes() == (tmp_path / "b.nii.gz").read_bytes()
    assert (tmp_path / "a.nii.gz").read_bytes()[4:8] == bytes(4)  # gzip's time stamp


@pytest.mark.skipif(not shutil.which("mrstats"), reason="MRtrix is not installed")
def test_mrtrix_reads_what_is_saved(tmp_path):
    save_like(tmp_path / "a.nii.gz", signal(), nib.Nifti1Image(signal(), OBLIQUE))
    means = subprocess.check_output(["mrstats", "-quiet", "-output", "mean", tmp_path / "a.nii.gz"]).split()
    np.testing.assert_allclose(np.array(means, float), signal().mean(axis=(0, 1, 2)), rtol=1e-5)


def test_loading_and_saving_hold_one_copy(tmp_path):
    path = save(tmp_path / "a.nii.gz", np.ones((64, 64, 64, 64), np.int16))
    tracemalloc.start()
    data, image = load_data(path)
    save_like(tmp_path / "out.nii.gz", data, image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.15 * data.nbytes


def test_gzip_in_several_members_is_whole(tmp_path):
    content = save(tmp_path / "a.nii", signal()).read_bytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(content[:1000]) + gzip.compress(content[1000:]))
    np.testing.assert_array_equal(load_data(tmp_path / "a.nii.gz")[0], signal())


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:40]), "truncated|no NIfTI header"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_text("<html>Sign in</html>"), "no NIfTI header|not gzip"),
        (lambda path: path.write_text("/annex/objects/MD5E-s1--a.nii.gz"), "only a pointer.*datalad get"),
        (lambda path: (path.unlink(), path.symlink_to("../.git/annex/x")), "broken link.*datalad get"),
        (lambda path: (path.unlink(), os.mkfifo(path)), "not a regular file"),
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: claim_shape(path, (30000, 30000, 30000, 100)), "limit of 8192 voxels along an axis"),
        (lambda path: claim_shape(path, (10, 10, 10, 20000)), "limit of 10000 volumes"),
        (lambda path: claim_shape(path, (4000, 4000, 4000, 10)), "limit of 34359738368 values"),
        (lambda path: claim_shape(path, (1000, 1000, 1000, 10)), "40000000352 bytes that its header claims"),
    ],
)
def test_unusable_files_are_refused_from_their_header(tmp_path, name, spoil, cause):
    spoil(save(tmp_path / name, signal()))
    with pytest.raises(InputError, match=f"{name}.*({cause})"):
        open_image(tmp_path / name)


def test_wrong_checksum_is_refused(tmp_path):
    path = save(tmp_path / "a.nii.gz", signal(shape=(64, 64, 32)))
    content = bytearray(path.read_bytes())
    content[-6] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_data(path)


def test_grid_without_a_place_in_the_world_is_refused(tmp_path):
    stored = nib.Nifti1Image(signal(), None)
    stored.header.set_sform(np.diag([2, 2, 0, 1]), 1)
    nib.save(stored, tmp_path / "a.nii")
    with pytest.raises(InputError, match="singular"):
        open_image(tmp_path / "a.nii")


def test_data_larger_than_the_memory_allowed_is_refused_unallocated(tmp_path):
    path = claim_shape(tmp_path / "a.nii", (256, 256, 256, 32))
    os.truncate(path, 2**31 + 352)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"takes 2 GB of memory, but 1 GB is allowed. Raise --mem-gb"):
        load_data(path, mem_gb=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_grids_match_to_rounding_and_no_further(tmp_path):
    def opened(name, shift):
        return open_image(save(tmp_path / name, signal(), OBLIQUE + np.outer([1, 0, 0, 0], [0, 0, 0, shift])))

    check_same_grid(opened("close.nii", 1e-4), opened("a.nii", 0))
    with pytest.raises(InputError, match=r"far.nii is on another grid than .*a.nii: their voxel-to-world"):
        check_same_grid(opened("far.nii", 0.5), opened("a.nii", 0))


def test_mask_and_noise_map_load_as_3d_without_nan(tmp_path):
    values = np.where(signal(1) > 150, signal(1), np.nan)
    path, like = save(tmp_path / "map.nii", values), nib.Nifti1Image(signal(), AFFINE)
    np.testing.assert_array_equal(load_mask(path, like), signal(1)[..., 0] > 150)
    np.testing.assert_array_equal(load_noise_map(path, like), np.nan_to_num(values[..., 0]))


@pytest.mark.parametrize(
    ("load", "values", "cause"),
    [
        (load_mask, 0 * signal(1), "is empty"),
        (load_mask, signal(1, (6, 5, 3)), "6×5×3 voxels against 6×5×4"),
        (load_noise_map, signal(2), "not one real 3-D volume"),
        (load_noise_map, signal(1) - 150, "which is positive"),
    ],
)
def test_unusable_maps_are_refused(tmp_path, load, values, cause):
    with pytest.raises(InputError, match=f"map.nii.*{cause}"):
        load(save(tmp_path / "map.nii", values), nib.Nifti1Image(signal(), AFFINE))


def with_extensions(path, sizes, room):
    header = nib.Nifti1Image(signal(), AFFINE).header
    header["vox_offset"] = 352 + room
    extensions = b"".join(struct.pack("<ii", size, 0) + bytes(8) for size in sizes)
    path.write_bytes(gzip.compress(header.binaryblock + b"\1\0\0\0" + extensions + signal().tobytes("F")))
    return path


@pytest.mark.parametrize(
    ("sizes", "room", "message"),
    [
        ([2**30], 16, "claims 1073741824 bytes"),
        ([16, -1], 32, "claims -1 bytes"),
        ([16], -352, "claims 16 bytes"),
        ([16] * 10_001, 16 * 10_001, "limit of 10000 extensions"),
    ],
)
def test_extensions_past_the_limits_are_refused_unread(tmp_path, sizes, room, message):
    with pytest.raises(InputError, match=message):
        open_image(with_extensions(tmp_path / "a.nii.gz", sizes, room))


def test_extensions_within_the_limits_are_passed_over(tmp_path):
    data, _ = load_data(with_extensions(tmp_path / "a.nii.gz", [16] * 3, 48))
    np.testing.assert_array_equal(data, signal())
