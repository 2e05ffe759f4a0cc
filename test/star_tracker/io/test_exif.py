from PIL import Image

from star_tracker.io.images import read_image_file


def test_exif_time_is_mid_exposure(tmp_path):
    exif = Image.Exif()
    exif.get_ifd(34665).update(
        {36867: "2020:01:01 02:00:00", 37521: "25", 36881: "+02:00", 33434: 4.0}
    )
    Image.new("L", (32, 32)).save(tmp_path / "a.jpg", exif=exif)
    assert read_image_file(tmp_path / "a.jpg").stamp_ns == 1577836802_250_000_000
