import base64
import io

import numpy as np
import pytest
from PIL import Image

from kpca_bids.evaluate.pair import ScanPair
from kpca_bids.models.harmonics import basis, degrees
from kpca_bids.reports.fibre_figures import fod_figure
from kpca_bids.reports.input_figures import brightness_figure, mask_figure, mended_strip, slices_figure
from kpca_bids.reports.slices import Slicer

SHAPE = (16, 16, 16)
EVERYWHERE = np.ones(SHAPE, dtype=bool)


def pixels(panel):
    return np.array(Image.open(io.BytesIO(base64.b64decode(panel.data))).convert("RGB"), dtype=int)


@pytest.mark.parametrize("x_step", [2, -2])
def test_a_fibre_that_rises_to_the_right_is_drawn_so_in_any_storage_order(x_step):
    fibre = np.array([[1, 0, 1]]) / 2**0.5
    fod = np.broadcast_to(basis(fibre, 6)[0] * np.exp(-(degrees(6) ** 2) / 30), (*SHAPE, 28))
    peaks = np.broadcast_to(np.r_[fibre[0], np.zeros(6)], (*SHAPE, 9))
    figure = fod_figure(
        fod, peaks, np.zeros(SHAPE), EVERYWHERE, Slicer(np.diag([x_step, 2, 2, 1]), EVERYWHERE)
    )
    picture = pixels(figure.strips[1].panels[0])
    third = len(picture) // 14 // 3
    assert picture[third, 2 * third] == pytest.approx([198, 60, 198], abs=25)
    assert picture[third, third].max() < 25


def test_the_outline_lies_on_the_masks_edge_in_three_planes():
    mask = np.zeros(SHAPE, dtype=bool)
    mask[2:10, 4:12, 6:14] = True
    panels = mask_figure(1.0 * mask, mask, Slicer(np.eye(4), mask)).strips[0].panels
    lines = [np.argwhere(np.ptp(pixels(panel), axis=2) > 100) // 3 for panel in panels]
    assert [(*line.min(0), *line.max(0)) for line in lines] == [(4, 2, 11, 9), (2, 2, 9, 9), (2, 4, 9, 11)]


def test_brightness_is_against_the_shell_and_numbered_as_in_the_input():
    raw = np.broadcast_to(np.float32([200, 50, 50, 45]), (*SHAPE, 4))
    pair = ScanPair(raw, raw, np.ones(SHAPE), EVERYWHERE, np.array([0, 1000, 1000, 1000]), set_aside=(1,))
    weighted, b0, before = brightness_figure(pair, gains=[1, 1, 1, 1.2, 1.2]).charts[0].lines
    assert (weighted.x, weighted.y, b0.y, before.y) == ([2, 3, 4], [0, 0, -10], [0], [0, 0, 20, 8])


def test_bad_slices_are_marked_and_listed_by_their_numbers_in_the_input():
    figure = slices_figure(np.ones((6, 3)), np.array([0, 2, 3]), [(2, 1), (2, 4)])
    picture = pixels(figure.strips[0].panels[0])[::-1]
    assert np.argwhere(np.ptp(picture, axis=2) > 100).tolist() == [[1, 2], [4, 2]]
    assert not picture[:, 1].any()
    assert "volume 2, slice 1, 4." in figure.caption


@pytest.mark.parametrize("axis", range(3))
def test_a_mended_slice_is_drawn_on_its_own_axis(axis):
    acquired, slicer = np.ones(SHAPE), Slicer(np.diag([-2, 2, -2, 1]), EVERYWHERE, axis)
    np.moveaxis(acquired, axis, 0)[3] = 0
    before, after = map(pixels, mended_strip(acquired, np.ones(SHAPE), (7, 3), slicer).panels)
    assert (before.max(), after.min()) == (0, 255)
