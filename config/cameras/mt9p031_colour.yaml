# Aptina MT9P031, GRBG Bayer: 2592×1944, 12 bits, rolling shutter. Linux driver: mt9p031.
sensor: mt9p031
formats: [BA12, pgCC]
mono: false
size_px: [2592, 1944]
origin_px: [16, 54]
rolling_shutter: true

exposure_control: exposure  # in rows, 1 to 1048575
gain_control: gain  # 8 to 1024; analogue up to a gain of 8
gain_unit: 0.125
exposure_s: 0.1
gain: 4.0
period_s: 0.2

# By binning b. The driver blanks for 346 b + 64 + (80 >> min(b, 3)) pairs of clocks.
rows:
  1: {pixel_rate_hz: 96000000, blank_clocks: 900}
  2: {pixel_rate_hz: 96000000, blank_clocks: 1552}
  4: {pixel_rate_hz: 96000000, blank_clocks: 2916}

# There is no automatic exposure or gain. Black level calibration stays on: it uses only the
# shielded pixels, and holds the sky's noise above zero.
controls:
  hflip: 0
  vflip: 0
  test_pattern: 0
