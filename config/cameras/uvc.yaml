# Any USB Video Class camera. Linux driver: uvcvideo.
# The row time is not reported: for a rolling shutter, measure it and set line_delay_s.

# The driver flags its stamps as the start of exposure, but takes them when a frame's first packet
# comes. With the module option hwtimestamps=1, use start_of_exposure here.
stamp: start_of_frame

exposure_control: exposure_absolute
exposure_unit_s: 0.0001
gain_control: gain  # on a scale of the maker's own
exposure_s: 0.1
period_s: 0.2
settle_frames: 3

controls:
  exposure_auto: 1  # manual
  exposure_auto_priority: 0
  auto_white_balance: 0
  focus_auto: 0
  backlight_compensation: 0
  power_line_frequency: 0
  sharpness: 0  # sharpening puts dark rings around stars
