"""Which files of a folder are frames, their order, and the numbers that they skip."""

import cv2
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from PIL import Image

from recordings import CAMERA, noise, rate_sigmas, sky_pictures, tracked
from star_tracker.cli import main
from star_tracker.io.listing import list_images
from star_tracker.io.numbering import frame_numbers, name_order
from star_tracker.io.outputs import save_figure


def listed(folder):
    return [path.name for path in list_images(folder)]


def in_order(names):
    return [names[index] for index in name_order(names)]


@pytest.mark.parametrize(
    "names",
    [
        "197.0.png 197.25.png 197.5.png 197.75.png 198.png",
        "t_9,5.png t_9,75.png t_10,0.png",
        "run1.8.png run1.9.png run1.10.png run1.11.png",
        "17.5000000.png 17.55000000.png 17.105000000.png 18.5000000.png",  # unpadded nanoseconds
        "2026.1.9.png 2026.1.11.png 2026.2.1.png",
        "t=-1.5.png t=-0.5.png t=0.5.png",
        "a-1.png a-2.png A-10.png b-1.png",
    ],
)
def test_names_are_ordered_by_value(names):
    assert in_order(names.split()[::-1]) == names.split()


@given(st.lists(st.integers(0, 10**7), unique=True, min_size=1), st.sampled_from(["{}", "{:.3f}"]))
def test_any_decimals_are_ordered(thousandths, form):
    names = {f"t_{form.format(each / 1000)}.png": each for each in thousandths}
    assert in_order(list(names)) == sorted(names, key=names.get)


@given(st.lists(st.text("019.,-_a²٣ ", max_size=12), min_size=1, max_size=6), st.floats(0, 10))
def test_any_names_can_be_ordered_and_numbered(names, period_s):
    assert sorted(name_order(names)) == list(range(len(names)))
    numbers = frame_numbers(names, period_s)
    assert len(numbers) == len(names)
    assert numbers[0] == 0
    assert (np.diff(numbers) >= 1).all()


@given(st.sets(st.integers(4, 30), max_size=4), st.integers(0, 9000), st.sampled_from([1, 2, 10]))
def test_any_missing_numbers_are_found(later, first, step):
    kept = [0, 1, 2, 3, *sorted(later)]
    names = [f"cam2_{9 + n % 3}C_{first + step * n:04}.png" for n in kept]
    assert frame_numbers(names, 0.2) == kept


@pytest.mark.parametrize(
    ("stems", "period_s", "numbers"),
    [
        ("0.25 0.5 1.0 1.25", 0.25, [0, 1, 3, 4]),
        ("213058 213059 213100 213102", 1, [0, 1, 2, 4]),
        ("20260320_21-30-50 20260320_21-30-55 20260320_21-31-05", 5, [0, 1, 3]),
        ("213059600 213059800 213100000 213100400", 0.2, [0, 1, 2, 4]),
        ("213001 213002 213004 213005 213007", 1.4, [0, 1, 2, 3, 4]),  # whole seconds of 1.4
        ("1774042200001 1774042200203 1774042200598", 0.2, [0, 1, 3]),
        ("0 10 20 30 31", 1, [0, 1, 2, 3, 4]),  # every tenth, and the last
        ("000058 000059 000100", 1, [0, 1, 42]),
        ("12341 12342 12344", 0.2, [0, 1, 3]),  # a counter that could be 01:23:41
        ("10030 10040 10050 10100", 0.2, [0, 1, 2, 7]),
        ("1 2 dark 4", 1, [0, 1, 2, 3]),
    ],
)
def test_what_counts_as_missing(stems, period_s, numbers):
    assert frame_numbers([f"{stem}.png" for stem in stems.split()], period_s) == numbers


def test_a_missing_frame_does_not_double_the_rate(tmp_path, capsys):
    (folder := tmp_path / "frames").mkdir()
    for number in (0, 1, 3):
        cv2.imwrite(str(folder / f"{197 + number / 4}.png"), sky_pictures()[number])
    records, said = tracked(capsys, folder, "--period", 0.2)
    assert [each["time"] for each in records] == pytest.approx([0, 0.2, 0.6])
    assert rate_sigmas(records).max() < 5
    assert "skip 1 of 4 frames, first before 197.75.png" in said


def test_frames_are_ordered_by_their_own_times(tmp_path):
    seconds = {"9.8C_0.fits": 0, "9.6C_1.fits": 1, "10.1C_2.fits": 1, "9.5C_3.fits": 2}
    for name, second in seconds.items():
        header = fits.Header({"DATE-OBS": f"2026-03-20T21:30:0{second}"})
        fits.writeto(tmp_path / name, noise(1)[0], header)
    (tmp_path / "11.0C_4.fits").write_bytes(b"damaged")
    assert listed(tmp_path) == [*seconds, "11.0C_4.fits"]


@pytest.mark.parametrize(
    "preview",
    ["light_{}.jpg", "LIGHT_{}.PNG", "light_{}.fit.jpg", "light_{}_thn.jpg", "preview{}.png"],
)
def test_previews_are_passed_over(tmp_path, preview):
    for number in range(3):
        (tmp_path / f"light_{number}.fit").touch()
    for number in range(4):  # the last one's frame is gone
        (tmp_path / preview.format(number)).touch()
    warnings = []
    assert [path.name for path in list_images(tmp_path, warnings.append)] == [
        f"light_{number}.fit" for number in range(3)
    ]
    assert "4 of its files as previews" in warnings[0]


def test_frames_of_two_kinds_are_no_previews(tmp_path):
    for name in ("1.fits", "2.jpg", "3.png"):
        (tmp_path / name).touch()
    assert listed(tmp_path) == ["1.fits", "2.jpg", "3.png"]


def test_our_own_outputs_are_passed_over_under_any_name(tmp_path, capsys):
    cv2.imwrite(frame := str(tmp_path / "0.png"), sky_pictures()[0])
    outputs = ["--plot", str(tmp_path / "1.png"), "--wcs", str(tmp_path / "2.fits")]
    for _ in range(2):  # the second time they are among the inputs, and are replaced
        inputs = map(str, sorted(tmp_path.iterdir()))
        assert main(["solve", *inputs, "--fov", str(CAMERA.fov_deg), *outputs]) == 0
    assert capsys.readouterr().err.count("our own output") == 2
    save_figure(Figure((1, 1)), tmp_path / "3.jpg")
    assert list(map(str, list_images(tmp_path))) == [frame]


def test_the_first_release_s_outputs_are_passed_over(tmp_path):
    colour, grey = noise(3, shape=(64, 64, 3)), np.repeat(noise(1, shape=(64, 64, 1))[0], 3, 2)
    for name, pixels in zip(("0.png", "1.png", "2.png"), colour, strict=True):
        Image.fromarray(pixels).save(tmp_path / name)
    Image.fromarray(grey).save(tmp_path / "grey.png")
    Image.fromarray(grey[..., 0]).save(tmp_path / "many.stars.png")
    keys = {"RADESYS": "ICRS", "CTYPE1": "RA---TAN-SIP", "A_ORDER": 7, "B_7_0": 0.0}
    fits.writeto(tmp_path / "solved.fits", noise(1)[0], fits.Header(keys | {"EXPTIME": 1}))
    frames = listed(tmp_path)
    assert len(frames) == 6

    fits.writeto(tmp_path / "other.fits", noise(1, "u2")[0], fits.Header(keys))
    Image.fromarray(grey).save(tmp_path / "0.stars.png")
    Image.fromarray(cv2.circle(grey, (30, 30), 7, (90, 230, 120), 1, cv2.LINE_AA)).save(
        tmp_path / "look.png"
    )
    Figure((1, 1)).savefig(tmp_path / "track.png", dpi=110)
    assert listed(tmp_path) == frames
