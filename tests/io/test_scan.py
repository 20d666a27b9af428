import numpy as np
import pytest

from kpca_bids.errors import InputError
from kpca_bids.io.scan import load_signal
from tests.io.samples import AFFINE, save, signal

ANGLE = np.random.default_rng(1).integers(-2048, 2048, signal().shape) * np.pi / 2048
COMPLEX = signal() * np.exp(1j * ANGLE)


@pytest.mark.parametrize(
    "stored",
    [
        ANGLE.astype("f4"),
        (ANGLE % (2 * np.pi)).astype("f4"),
        np.rint(ANGLE * 4096 / np.pi).astype("i2"),
        np.rint(ANGLE * 2048 / np.pi + 2048).astype("u2"),
    ],
    ids=["±π", "0…2π", "−4096…4094", "0…4095"],
)
def test_phase_in_each_unit_gives_the_same_complex_data(tmp_path, stored):
    data, _ = load_signal(save(tmp_path / "mag.nii", signal()), phase=save(tmp_path / "phase.nii", stored))
    assert data.dtype == np.complex64
    np.testing.assert_allclose(data, COMPLEX, rtol=1e-5)


@pytest.mark.parametrize(
    ("angle", "units"), [(ANGLE, None), (ANGLE % (2 * np.pi), None), (ANGLE / 4, "mrad")]
)
def test_phase_in_milliradians_is_right_to_its_rounding(tmp_path, angle, units):
    phase = save(tmp_path / "phase.nii", np.rint(1000 * angle).astype("i2"))
    data, _ = load_signal(save(tmp_path / "mag.nii", signal()), phase=phase, phase_units=units)
    np.testing.assert_allclose(data, signal() * np.exp(1j * angle), rtol=6e-4)


@pytest.mark.parametrize("ignore_phase", [False, True])
def test_real_with_imaginary_and_a_complex_file_give_the_same(tmp_path, ignore_phase):
    real, imag = save(tmp_path / "real.nii", COMPLEX.real), save(tmp_path / "imag.nii", COMPLEX.imag)
    expected = signal() if ignore_phase else COMPLEX
    np.testing.assert_allclose(
        load_signal(real, imag=imag, ignore_phase=ignore_phase)[0], expected, rtol=1e-5
    )
    whole = save(tmp_path / "complex.nii", COMPLEX)
    np.testing.assert_allclose(load_signal(whole, ignore_phase=ignore_phase)[0], expected, rtol=1e-5)


def test_nan_in_the_phase_spoils_only_its_own_value(tmp_path):
    angle = ANGLE.copy()
    angle[0, 0, 0, 0] = np.nan
    data, _ = load_signal(save(tmp_path / "mag.nii", signal()), phase=save(tmp_path / "phase.nii", angle))
    np.testing.assert_allclose(data, signal() * np.exp(1j * angle), rtol=1e-5)


def test_narrow_phase_is_radians_if_its_sidecar_says_so(tmp_path):
    magnitude, phase = save(tmp_path / "mag.nii", signal()), save(tmp_path / "phase.nii", ANGLE / 4)
    data, _ = load_signal(magnitude, phase=phase, phase_units="rad")
    np.testing.assert_allclose(np.angle(data), ANGLE / 4, atol=1e-5)


@pytest.mark.parametrize(
    ("stored", "affine", "cause"),
    [
        (np.degrees(ANGLE), AFFINE, "cannot be told"),
        (ANGLE / np.pi, AFFINE, "cannot be told"),
        (signal(), AFFINE, "cannot be told"),
        (ANGLE[:-1], AFFINE, "another grid"),
        (ANGLE, np.abs(AFFINE), "another grid"),
        (ANGLE[..., :-1], AFFINE, "has the shape 6×5×4×7"),
    ],
)
def test_unusable_phase_is_refused(tmp_path, stored, affine, cause):
    with pytest.raises(InputError, match=f"phase.nii.*{cause}"):
        load_signal(save(tmp_path / "mag.nii", signal()), phase=save(tmp_path / "phase.nii", stored, affine))


def test_volumes_on_the_fifth_axis_are_a_series(tmp_path):
    np.testing.assert_array_equal(load_signal(save(tmp_path / "a.nii", signal()[:, :, :, None]))[0], signal())


@pytest.mark.parametrize("value", [0, np.nan])
def test_image_without_signal_is_refused(tmp_path, value):
    with pytest.raises(InputError, match=r"a\.nii holds only zeros or NaN"):
        load_signal(save(tmp_path / "a.nii", signal() * value))
