import zipfile

import astropy.units as u
import erfa
import numpy as np
import pytest
from astropy.coordinates import GCRS, SkyCoord
from astropy.time import Time
from hypothesis import example, given
from hypothesis import strategies as st

from helpers import attitude_of, render, sigmas_off
from star_tracker import InputError, Settings
from star_tracker.catalogue.apparent import Observer, field_stars
from star_tracker.catalogue.index import load_index
from star_tracker.catalogue.stars import Catalogue, _parse_csv
from star_tracker.maths.geometry import ARCSEC_RAD, to_ra_dec

HIPPARCOS = Catalogue.hipparcos()
ARCTURUS, ALPHA_CENTAURI = 69673, (71683, 71681)


def index_of(hip):
    return np.flatnonzero(HIPPARCOS.ids == hip)


def write_csv(path, count, delimiter=",", encoding="utf-8"):
    ra, dec = np.degrees(to_ra_dec(Observer.at(0).sees(HIPPARCOS, np.arange(count))))
    rows = [("id", "ra_deg", "dec_deg", "magnitude")]
    rows += zip(range(10**6, 10**6 + count), ra, dec, HIPPARCOS.magnitudes, strict=False)
    text = "\r\n".join(delimiter.join(map(str, row)) for row in rows)
    path.write_bytes((text.replace(".", ",") if delimiter == ";" else text).encode(encoding))
    return path


def test_apparent_place_agrees_with_astropy():
    time = Time("2025-05-04T03:00:00", scale="tt")
    # Arcturus at J2000, as published with the Hipparcos new reduction.
    mas = ARCSEC_RAD / 1000
    ra, dec = np.radians([213.91530029, 19.18240916])
    years = time.jyear - 2000
    moved = SkyCoord(
        ra - 1093.39 * mas * years / np.cos(dec), dec - 2000.06 * mas * years, unit=u.rad
    )
    expected = moved.transform_to(GCRS(obstime=time)).cartesian.xyz.value
    stamp_ns = round((time.jd - 2440587.5) * 86400e9)
    [found] = Observer.at(stamp_ns).sees(HIPPARCOS, index_of(ARCTURUS))
    assert np.linalg.norm(found - expected) < 0.05 * ARCSEC_RAD


def test_observer_velocity_agrees_with_erfa():
    star, velocity_km_s = index_of(ARCTURUS), np.array([7.0, -2.0, 1.0])
    still = Observer.at(0).sees(HIPPARCOS, star)
    velocity_c = velocity_km_s / 299792.458
    expected = erfa.ab(still, velocity_c, 1.0, np.sqrt(1 - velocity_c @ velocity_c))
    found = Observer.at(0, velocity_km_s).sees(HIPPARCOS, star)
    assert np.linalg.norm(found - expected) < 0.001 * ARCSEC_RAD < np.linalg.norm(found - still)


def test_a_stamp_near_zero_is_today_and_not_1970(monkeypatch):
    monkeypatch.delenv("STAR_TRACKER_TODAY")
    monkeypatch.setattr("time.time", lambda: 1_924_992_000.0)  # the start of 2031
    observer = Observer.at(12 * 10**9)
    assert observer.years_since_j2000 == pytest.approx(31, abs=0.003)
    assert not observer.velocity_c.any()


def test_today_can_be_pinned(monkeypatch):
    monkeypatch.setenv("STAR_TRACKER_TODAY", "2004-01-01")
    assert Observer.at(0).years_since_j2000 == 4
    monkeypatch.setenv("STAR_TRACKER_TODAY", "yesterday")
    with pytest.raises(InputError, match="STAR_TRACKER_TODAY"):
        Observer.at(0)


def test_a_close_double_is_one_spot():
    pair = np.concatenate([index_of(hip) for hip in ALPHA_CENTAURI])
    centre = HIPPARCOS.vectors_icrs[pair[0]]
    field = field_stars(HIPPARCOS, Observer.at(0), centre, 0.1, 50, 60 * ARCSEC_RAD)
    assert np.isin(pair, field.stars).tolist() == [True, False]


@pytest.mark.parametrize("damage", [b"", b"PK\x03\x04 not really", "half", "flipped"])
def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("STAR_TRACKER_CACHE", str(tmp_path / "cache"))
    path = write_csv(tmp_path / "stars.csv", 200)
    expected = load_index(Catalogue.from_csv(path)).triangles
    [cached] = (tmp_path / "cache").iterdir()
    whole = cached.read_bytes()
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    cached.write_bytes({"half": whole[: len(whole) // 2], "flipped": flipped}.get(damage, damage))
    np.testing.assert_array_equal(load_index(Catalogue.from_csv(path)).triangles, expected)
    assert len(cached.read_bytes()) == len(whole)
    assert zipfile.ZipFile(cached).testzip() is None


def test_a_spreadsheet_catalogue_solves_a_frame(tmp_path, monkeypatch):
    monkeypatch.setenv("STAR_TRACKER_CACHE", str(tmp_path))
    path = write_csv(tmp_path / "stars.csv", 1500, ";", "utf-16")
    frame, truth = render("wide")
    attitude = attitude_of(frame, Settings(catalogue=str(path)))
    assert sigmas_off(attitude, truth) < 4.5
    assert attitude.star_ids.min() >= 10**6


def test_a_bad_cell_is_named(tmp_path):
    path = tmp_path / "stars.csv"
    path.write_text("id,ra_deg,dec_deg,magnitude\n1,10,95,3\n")
    with pytest.raises(InputError, match=r"stars\.csv: line 2: dec_deg is '95'"):
        Catalogue.from_csv(path)


GOOD_ROWS = "".join(f"{n},{n},{n},{n / 10}\n" for n in range(40))


@given(st.lists(st.text("0123456789.-e naif", max_size=4), min_size=4, max_size=4))
@example(["1", "2", "-3", "4e0"])
@example(["1", "2", "3", "nan"])
@example(["1", "inf", "3", "4"])
@example(["1", "2", "", "4"])
@example(["-1", "2", "3", "4"])
@example(["1", "2", "91", "4"])
def test_a_row_is_read_as_written_or_refused_by_its_line(cells):
    text = "id,ra_deg,dec_deg,magnitude\n" + GOOD_ROWS + ",".join(cells)
    try:
        number, ra, dec, magnitude = values = [float(cell) for cell in cells]
        valid = 0 <= number < 1e15 and abs(ra) <= 360 and abs(dec) <= 90 and abs(magnitude) <= 30
    except ValueError:
        valid = False
    if valid:
        assert [column[40] for column in _parse_csv(text).values()][:4] == values
    elif "".join(cells).strip():
        with pytest.raises(InputError, match="line 42: "):
            _parse_csv(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,ra_deg,magnitude\n", "lacks the columns dec_deg"),
        ("id,ra_deg,dec_deg,magnitude\n1,2,3,4\n", "too few"),
        ("id,ra_deg,dec_deg,magnitude\n" + GOOD_ROWS + "1,2,5,3,4", "line 42 has more cells"),
    ],
)
def test_a_malformed_table_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        _parse_csv(text)


def test_proper_motion_counts_from_the_stated_epoch(tmp_path):
    header = "hip,ra_deg,dec_deg,magnitude,pm_ra_mas_yr,pm_dec_mas_yr,epoch_year\n"
    (tmp_path / "a.csv").write_text(header + GOOD_ROWS + "99,10,60,-1,360,720,1990")
    catalogue = Catalogue.from_csv(tmp_path / "a.csv")
    assert catalogue.ids[0] == 99  # the brightest comes first
    found_deg = np.degrees(to_ra_dec(catalogue.vectors_icrs[0]))
    assert found_deg == pytest.approx([10 + 0.001 / 0.5, 60.002], abs=1e-6)


def test_a_catalogue_of_one_place_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("STAR_TRACKER_CACHE", str(tmp_path))
    (tmp_path / "a.csv").write_text("id,ra_deg,dec_deg,magnitude\n" + "1,2,3,4\n" * 40)
    with pytest.raises(InputError, match="fewer than three stars"):
        load_index(Catalogue.from_csv(tmp_path / "a.csv"))


def test_the_index_is_built_silently_and_only_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("STAR_TRACKER_CACHE", str(tmp_path / "cache"))
    load_index(Catalogue.from_csv(write_csv(tmp_path / "a.csv", 200)))
    [cached] = (tmp_path / "cache").iterdir()
    first = cached.stat().st_ino
    load_index(Catalogue.from_csv(tmp_path / "a.csv"))
    assert cached.stat().st_ino == first
    other = load_index(Catalogue.from_csv(write_csv(tmp_path / "b.csv", 100)))
    assert len(other.brighter_neighbour) == 100
    assert capsys.readouterr() == ("", "")
