"""The .mif parser on files that are written here byte by byte, sound or damaged."""

import gzip
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kpca_bids.errors import InputError
from kpca_bids.io.images import load_data, open_image, save_like, value_step
from kpca_bids.io.mif.image import mif_keys
from kpca_bids.io.mif.scheme import read_scheme

FIELDS = {
    "dim": "3,4,2,2",
    "vox": "2,2,3,nan",
    "layout": "+0,+1,+2,+3",
    "datatype": "Float32LE",
    "transform": "1,0,0,0\ntransform: 0,1,0,0\ntransform: 0,0,1,0",
    "dw_scheme": "nan,-nan,nan,0\ndw_scheme: 0,0.5,0,2000",
    "file": ". 400",
}


def mif(data=bytes(192), **changes):
    lines = [f"{key}: {value}\n" for key, value in (FIELDS | changes).items() if value is not None]
    return f"mrtrix image\n{''.join(lines)}END\n".encode().ljust(400, b"\0") + data


def read(path):
    data, image = load_data(path)
    return data, read_scheme(image, data.shape[-1], 50)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mif")


@given(
    shape=st.tuples(*[st.integers(1, 4)] * 5),
    order=st.permutations(range(5)),
    signs=st.tuples(*[st.sampled_from("+-")] * 5),
)
def test_every_value_lands_where_the_strides_put_it_and_goes_back_there(folder, shape, order, signs):
    stored = np.arange(np.prod(shape), dtype="<f4")
    layout = ",".join(f"{sign}{place}" for sign, place in zip(signs, order, strict=True))
    (folder / "in.mif").write_bytes(mif(stored.tobytes(), dim=",".join(map(str, shape)), layout=layout))
    data, image = load_data(folder / "in.mif")

    index = np.indices(data.shape).reshape(5, -1)
    index[:3] = np.rint((image.affine[:3, :3] @ index[:3] + image.affine[:3, 3:]) / [[2], [2], [3]])
    position = 0
    for axis in np.argsort(order)[::-1]:
        position = position * shape[axis] + (
            index[axis] if signs[axis] == "+" else shape[axis] - 1 - index[axis]
        )
    np.testing.assert_array_equal(data.ravel(), position)

    save_like(folder / "out.mif", data, image)
    written = (folder / "out.mif").read_bytes()
    assert written.endswith(stored.tobytes()) and f"layout: {layout}\n".encode() in written


def test_vector_length_scales_b_as_in_mrtrix(folder):
    (folder / "in.mif").write_bytes(mif())
    table = read(folder / "in.mif")[1]
    assert table.bvals.tolist() == [0, 500] and table.bvecs.tolist() == [[0, 0, 0], [0, 1, 0]]


def test_keys_keep_their_bytes_and_a_value_cannot_start_a_line(folder):
    (folder / "in.mif").write_bytes(mif(comments="Zo?").replace(b"?", b"\xeb"))
    data, image = load_data(folder / "in.mif")
    save_like(folder / "out.mif", data, image, (("command_history", "a\nEND\ndim: 1"),))
    expected = (*mif_keys(image), ("command_history", "a END dim: 1"))
    assert mif_keys(open_image(folder / "out.mif")) == expected
    assert b"comments: Zo\xeb\n" in (folder / "out.mif").read_bytes()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x5c\x01\0\0" + bytes(400), "has no MRtrix header"),
        (mif()[:60], "has no END"),
        (mif(comments="x" * 2**22), "limit of 4 MiB"),
        (mif()[:-1], "holds 591 of the 592 bytes"),
        (mif(dim=None), "no `dim` line"),
        (mif(dim="3,4,-2,2"), "`dim` line"),
        (mif(dim="3,4,0,2"), "the shape"),
        (mif(dim="9000,4,2,2"), "limit of 8192 voxels"),
        (mif(dim="3,4,2,10001"), "limit of 10000 volumes"),
        (mif(dim="8000,8000,8000,2"), "limit of 34359738368 values"),
        (mif(layout="+0,+1,+1,+3"), "`layout` line"),
        (mif(vox="2,0,2"), "`vox` line"),
        (mif(datatype="Float24"), "`datatype` line"),
        (mif(scaling="1"), "`scaling` line"),
        (mif(transform="1,0,0,0"), "`transform` line"),
        (mif(transform="\ntransform: ".join(["1,0,0,0"] * 3)), "singular"),
        (mif(file="../other.dat 0"), "in another file"),
        (mif(file="other.dat 0"), "in another file"),
        (mif(vox="1e-300,1e-300,1e-300"), "singular or non-finite"),
        (mif(file=""), "no `file` line"),
        (mif(file="\u00a0"), "`file` line"),
        (mif(file=". 20"), "`file` line"),
        (mif(file=f". {2**40}"), "`file` line"),
        (mif(dw_scheme="0,0,0,0"), "2 volumes and 1 dw_scheme lines"),
        (mif(dw_scheme="0,0,0\ndw_scheme: 1,0,0"), "not four numbers"),
        (mif(dw_scheme="0,0,0,0\ndw_scheme: 1,0,0,-5"), "b-value outside"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal_names_the_file_and_the_cause(folder, content, message):
    for name, pack in ("bad.mif", bytes), ("bad.mif.gz", gzip.compress):
        (folder / name).write_bytes(pack(content))
        with pytest.raises(InputError, match=f"{name}.*{message}"):
            read(folder / name)


def test_wrong_checksum_and_too_little_memory_are_refused(folder):
    packed = bytearray(gzip.compress(mif()))
    packed[-6] ^= 1
    (folder / "bad.mif.gz").write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        load_data(folder / "bad.mif.gz")
    (folder / "in.mif").write_bytes(mif())
    with pytest.raises(InputError, match="Raise --mem-gb"):
        load_data(folder / "in.mif", mem_gb=1e-9)


@pytest.mark.filterwarnings("error")
@settings(max_examples=60)
@given(
    key=st.sampled_from([*FIELDS, "scaling"]),
    value=st.text(max_size=8)
    | st.lists(st.integers(-2, 5) | st.floats(), max_size=8).map(lambda values: ",".join(map(str, values))),
)
def test_any_value_of_any_key_is_read_or_refused(folder, key, value):
    rest = FIELDS.get(key, "").partition("\n")[2]
    (folder / "any.mif").write_bytes(mif(**{key: f"{value}\n{rest}"}))
    with suppress(InputError):
        data, image = load_data(folder / "any.mif")
        assert data.size <= 48 and np.isfinite(image.affine).all()
        assert np.isfinite(read_scheme(image, 2, 50).bvecs).all()


def test_the_scale_factor_is_the_step_between_stored_integers(folder):
    (folder / "scaled.mif").write_bytes(mif(datatype="Int16LE", scaling="0,2.5"))
    assert value_step(open_image(folder / "scaled.mif")) == 2.5
