# Aptina MT9V022 or MT9V032: 752×480, 10 bits, global shutter. Linux driver: mt9v032.
sensor: mt9v032
formats: [Y10, Y10P, BA10, pgAA]
size_px: [752, 480]
origin_px: [1, 5]
rolling_shutter: false

exposure_control: exposure  # in rows, 1 to 32767
gain_control: gain  # 16 to 64
gain_unit: 0.0625
exposure_s: 0.1
gain: 4.0
period_s: 0.1

# By binning, which divides the pixel rate. A row is its width and 94 system clocks, at least 660.
rows:
  1: {pixel_rate_hz: 26600000, blank_clocks: 94, least_clocks: 660}
  2: {pixel_rate_hz: 13300000, blank_clocks: 47, least_clocks: 330}
  4: {pixel_rate_hz: 6650000, blank_clocks: 23.5, least_clocks: 165}

controls:
  exposure_auto: 1  # manual
  autogain: 0
  hblank: 94  # as the rows above assume
  test_pattern: 0
