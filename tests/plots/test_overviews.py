"""What the overviews draw, read back from their axes."""

from dataclasses import replace
from itertools import combinations

import astropy.units as u
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from scipy.stats import binomtest

import wmf_photutils as wmf
from tests.output.tables import field_wcs
from tests.skies import gaussian_wmap
from wmf_photutils.instruments.beams import EllipticalBeam
from wmf_photutils.plots.completeness import completeness_figure
from wmf_photutils.plots.field import draw_field, field_figure
from wmf_photutils.plots.panels import map_panel, show_beam
from wmf_photutils.plots.source_markers import mark_sources


def test_a_field_is_drawn_on_the_users_subfigure_with_one_scale():
    field = wmf.simulate_field(gaussian_wmap(), seed=1, shape=64, pixel_scale=7 * u.arcmin)
    detection = wmf.WMFStarFinder(2).detect(replace(field, data=field.data + 1))
    theirs, ours = Figure((18, 14)).subfigures(2)
    axes = draw_field(detection, ours)
    assert not theirs.axes
    assert {one.figure for one in axes.values()} == {ours}
    images = [one.images[0] for key, one in axes.items() if key.startswith("band_")]
    ((low, high),) = {image.get_clim() for image in images}
    assert low == -high
    assert len(images) == 5
    assert sum(axes["combined"].images[0].get_clim()) == 0
    assert np.mean(abs(images[0].get_array()) < high) > 0.99
    assert axes["snr"].images[0].get_clim() == (-10, 10)
    circled = axes["snr"].collections[0].get_offsets()
    assert circled[:, 0].tolist() == detection.sources["x_centroid"].tolist() != []
    with pytest.raises(wmf.InputError, match="Figure or SubFigure"):
        draw_field(detection, axes["snr"])


@pytest.mark.parametrize("as_part", [False, True])
def test_panels_keep_apart_on_a_small_figure_with_constrained_layout(as_part):
    field = wmf.simulate_field(gaussian_wmap(), seed=1, shape=64, pixel_scale=7 * u.arcmin)
    figure = Figure((9, 8 if as_part else 4), layout="constrained")
    target = figure
    if as_part:
        theirs, target = figure.subfigures(2)
        theirs.subplots()
    axes = wmf.WMFStarFinder().detect(field).plot(target).values()
    FigureCanvasAgg(figure).draw()
    boxes = [one.get_tightbbox(figure.canvas.get_renderer()) for one in axes]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(one.bbox.height > 0.25 * target.bbox.height for one in axes)


def test_the_beam_has_its_size_and_direction():
    axes = map_panel(Figure(), GridSpec(1, 1)[0], np.zeros((200, 200)), field_wcs(), "")
    show_beam(axes, EllipticalBeam(2 * u.deg, 1 * u.deg, 30 * u.deg))
    (contour,) = axes.artists[-1].get_child().get_children()[0].get_children()
    radii = np.hypot(*contour.xy.T)
    assert (radii.min(), radii.max()) == pytest.approx((5, 10), rel=1e-3)
    x, y = contour.xy[radii.argmax()]
    # East is to the left.
    assert np.degrees(np.arctan(-x / y)) == pytest.approx(30, abs=0.01)


def test_no_label_covers_the_beam():
    figure = Figure((4, 4))
    axes = map_panel(figure, GridSpec(1, 1)[0], np.zeros((100, 100)), field_wcs(), "")
    show_beam(axes, wmf.GaussianBeam(1 * u.deg), corner="upper right")
    mark_sources(axes, np.array([[80.0, 82.0], [62.0, 92.0]]), [1, 2])
    FigureCanvasAgg(figure).draw()
    beam = axes.artists[-1].get_window_extent()
    assert len(axes.texts) == 2
    assert not any(text.get_window_extent().overlaps(beam) for text in axes.texts)


def test_labels_keep_apart_in_a_crowd():
    figure = Figure((4, 4))
    axes = map_panel(figure, GridSpec(1, 1)[0], np.zeros((100, 100)), None, "")
    mark_sources(axes, np.random.default_rng(0).normal(50, 12, (40, 2)), range(1, 41))
    FigureCanvasAgg(figure).draw()
    boxes = [text.get_window_extent() for text in axes.texts]
    assert len(boxes) >= 20
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.mark.parametrize(
    ("center", "radius", "nested"),
    [((0, 20), 25, False), ((70, -88), 30, True), ((200, 5), 180, True)],
)
def test_a_sky_fills_its_picture_and_its_source_is_circled(center, radius, nested):
    source = SkyCoord([center[0] + 9], [center[1] + 7], unit="deg", frame="galactic")
    vectors = np.array(healpy.pix2vec(16, np.arange(3072), nested))
    snr = 9 * np.exp((source.cartesian.xyz.value[:, 0] @ vectors - 1) / 0.01)
    snr[healpy.ang2vec(*center, lonlat=True) @ vectors < np.cos(np.radians(radius))] = np.nan
    band = wmf.Band("K", 23 * u.GHz, wmf.GaussianBeam(9 * u.deg))
    rows = {"id": [1], "ra": source.icrs.ra, "dec": source.icrs.dec, "snr": [9.0], "flags": [0]}
    survey = wmf.Survey(
        QTable(rows, meta={"filter": "MMF"}),
        snr,
        (0 * snr + 0.25) * u.Jy,
        [] * u.Jy,
        wmf.HealpixStack(snr[None], [band], nested=nested),
    )
    axes = survey.plot(Figure())["snr"]
    picture = axes.images[0].get_array().filled(np.nan)
    assert np.isfinite(picture).mean() > 0.4
    ((x, y),) = axes.collections[0].get_offsets()
    assert picture[round(y), round(x)] > 8
    assert repr(survey) == (
        f"<Survey: 1 source in {np.isfinite(snr).sum():,} of 3,072 pixels, by the MMF; "
        "median flux limit 0.25 Jy>"
    )


def test_completeness_has_error_bars_and_no_line_through_one_source():
    table = QTable(
        {"flux": [1, 2, 3] * u.Jy, "completeness": [0.02, 0.5, 1], "n_sources": [0, 1, 9]}
    )
    table["n_injected"], table["flux_bias"], table["reliability"] = 50, 0.1, [np.nan, 1, 1]
    table["flux_scatter"], table["flux_err"] = [np.nan, 0.2, 0.2] * u.Jy, 0.2 * u.Jy
    table["position_error"] = 3 * u.arcmin
    fraction, bias, distance, reliability = completeness_figure(table).axes
    bars = [segment[:, 1] for segment in fraction.collections[0].get_segments()]
    expected = [binomtest(k, 50).proportion_ci(0.6827, "wilson") for k in (1, 25, 50)]
    np.testing.assert_allclose(bars, expected, atol=1e-4)
    for axes, alone in ((bias, 0), (distance, 0), (reliability, 1)):
        (line,) = (
            one for one in axes.lines if one.get_marker() == "o" and len(one.get_xdata()) == 3
        )
        assert np.isnan(line.get_ydata()[alone])
        assert np.isfinite(line.get_ydata()[2])


@pytest.mark.parametrize("factors", [[1e-3], [1e-2, 1e2, 1e7]])
def test_long_numbers_do_not_push_a_label_into_the_next_panel_or_off_the_figure(factors):
    field = wmf.simulate_field(gaussian_wmap(), seed=1, shape=64, pixel_scale=7 * u.arcmin)
    data = field.data[: len(factors)] * np.reshape(factors, (-1, 1, 1))
    detection = wmf.MMFStarFinder().detect(
        replace(field, data=data, bands=field.bands[: len(data)])
    )
    figure = field_figure(detection, detection.sources)
    FigureCanvasAgg(figure).draw()
    boxes = [one.get_tightbbox(figure.canvas.get_renderer()) for one in figure.axes]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert max(box.x1 for box in boxes) < figure.bbox.x1
    for axes in figure.axes[: len(factors)]:
        assert axes.images[0].get_array().std() > 0.2 * axes.images[0].get_clim()[1]


def test_a_noisy_rim_does_not_set_the_colour_scale():
    rms = np.where(np.hypot(*np.indices((96, 96)) - 48) > 40, 30.0, 1)
    data = 2e-3 * rms * np.random.default_rng(0).standard_normal((1, 96, 96))
    band = wmf.Band("K", 23 * u.GHz, wmf.GaussianBeam(3 * u.arcmin))
    field = wmf.MapStack(data, [band], pixel_scale=1 * u.arcmin, variance=rms[None] ** 2)
    axes = wmf.MatchedFilterStarFinder().detect(field).plot(Figure())
    # 99.5 % of a Gaussian lies within 2.8 sigma, here of 2 mK.
    assert axes["band_K"].images[0].get_clim()[1] == pytest.approx(2 * 2.8, rel=0.15)
