"""Catalogues, calibrations and parameter files as editors and spreadsheets save them."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from star_tracker import InputError, load_camera
from star_tracker.catalogue.stars import Catalogue, _parse_csv
from star_tracker.io.tables import parse_number
from star_tracker.io.text import parse_yaml
from star_tracker_ros.parameter_files import for_ros

HEADER = "id,ra_deg,dec_deg,magnitude,pm_ra_mas_yr\n"
ROWS = "".join(f"{n + 1000},{n}.125,-{n}.5,{n / 10},{n + 1200}.5\n" for n in range(40))
STARS = HEADER + ROWS
CALIBRATION = Path(__file__).with_name("calibration-1.yaml")


def european(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "data",
    [
        STARS.encode("utf-16-le"),
        STARS.encode("utf-16-be"),
        f"# {HEADER.replace(',', ' ')}{STARS}".encode(),
        f"```csv\n{STARS}```\n".encode("utf-8-sig"),
        f"Stars by ra_deg, 2026\n\n{STARS}Total,,,,9\n".encode(),
        f"ID,RA (deg),Dec (deg),Mag,PM RA (mas/yr)\n,deg,deg,mag,mas/yr\n{ROWS}".encode(),
        ("# " + STARS.replace(",", "   ")).encode(),
        STARS.replace(".125", ".125°").encode("cp1252"),
        re.sub(r"\b1(\d{3})", r"1.\1", european(STARS)).encode(),
        re.sub(r"\b1(\d{3})", "1\u202f\\1", european(STARS)).encode(),
        re.sub(r"\b1(\d{3}(\.5)?)", r'"1,\1"', STARS).encode(),
    ],
    ids=range(11),
)
def test_a_catalogue_gives_the_clean_file_s_stars(data, tmp_path):
    (tmp_path / "clean.csv").write_text(STARS)
    (tmp_path / "saved.csv").write_bytes(data)
    clean, saved = (Catalogue.from_csv(tmp_path / name) for name in ("clean.csv", "saved.csv"))
    np.testing.assert_equal(vars(saved), vars(clean))
    assert saved.ids.tolist() == list(range(1000, 1040))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADER},hours,deg\n{ROWS}", "line 2: ra_deg is said to be in hours"),
        (european(STARS) + "1;2;3;4;1.234", "line 42: pm_ra_mas_yr: '1.234' may have decimals"),
        (STARS.replace("pm_ra_mas_yr", "RA_deg"), "ra_deg twice"),
        (STARS.replace(",", " ") + "1 2 3 4", "line 42 lacks a cell"),
    ],
    ids=range(4),
)
def test_an_ambiguous_catalogue_is_refused_by_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        _parse_csv(text)


@given(st.integers(-(10**9), 10**9), st.sampled_from([",.", ".,", " ,", " .", "'."]), st.booleans())
def test_a_number_comes_back_from_any_locale(thousandths, marks, grouped):
    cell = f"{thousandths / 1000:{',' * grouped}.3f}".translate(str.maketrans(",.", marks))
    assert parse_number(cell, marks[1]) == thousandths / 1000


@given(st.integers(0, 200), st.text('019,.;"\n -e#\0', max_size=5))
def test_a_damaged_catalogue_is_refused_or_in_range(place, junk):
    with suppress(InputError):
        columns = _parse_csv(STARS[:place] + junk + STARS[place:])
        assert all(math.isfinite(value) and abs(value) <= 90 for value in columns["dec_deg"])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: f"```yaml\n{text}```\n",
        lambda text: f"Camera of the flight model\n\n{text}",
        lambda text: text.upper(),
        lambda text: re.sub(r"(?m): (\d+)$", r': "\1"', text),
        lambda text: text.replace("    scatter", "\tscatter"),
    ],
)
def test_a_calibration_gives_the_clean_file_s_camera(change, tmp_path):
    (tmp_path / "a.yaml").write_text(change(CALIBRATION.read_text()))
    assert load_camera(tmp_path / "a.yaml") == load_camera(CALIBRATION)


def test_a_tab_of_unclear_depth_is_named():
    with pytest.raises(InputError, match="line 4 is indented with a tab"):
        parse_yaml("a:\n  b:\n    c: 1\n\td: 2\n")


def test_a_key_with_two_values_is_named():
    assert parse_yaml("a: [1]\na: [1]") == {"a": [1]}
    with pytest.raises(InputError, match="line 2: a is given twice"):
        parse_yaml("a: [1]\na: [2]")


def test_aliases_cannot_stand_for_billions():
    lines = [f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]" for n in range(12)]
    with pytest.raises(InputError, match="aliases"):
        parse_yaml("\n".join(["a0: &a0 [1]", *lines]))


@given(st.text("ab:-[]{}&*!<\t\n \"'#1", max_size=20))
def test_any_text_is_a_mapping_or_refused(text):
    with suppress(InputError):
        assert isinstance(parse_yaml(text), dict)


def test_ros_reads_a_parameter_file_from_an_editor(tmp_path):
    import rclpy

    (tmp_path / "a.yaml").write_text(
        "```\nMy settings\n/**:\n  ROS__Parameters:\n    FOV_deg:\xa01e1\n"
        "\tframe_id: '12'\n    a: 1\n```",
        encoding="utf-16",
    )
    context = rclpy.Context()
    with for_ros(str(tmp_path / "a.yaml")) as tidy:
        rclpy.init(args=["--ros-args", "--params-file", tidy], context=context)
    node = rclpy.create_node("a", context=context)
    found = [node.declare_parameter(*each).value for each in (("fov_deg", 0.0), ("frame_id", ""))]
    node.destroy_node()
    context.shutdown()
    assert found == [10.0, "12"]


def test_a_parameter_file_of_comments_alone_will_do(tmp_path):
    import rclpy

    (tmp_path / "a.yaml").write_text("# fov_deg: 10\n")
    context = rclpy.Context()
    with for_ros(str(tmp_path / "a.yaml")) as tidy:
        rclpy.init(args=["--ros-args", "--params-file", tidy], context=context)
    assert context.ok()
    context.shutdown()
