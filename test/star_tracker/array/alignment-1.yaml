format_version: 1
cameras:
  1:
    reference_from_camera_xyzw: [0.0, 0.0, 0.6, 0.8]
    covariance_rad2: [1.0e-11, 0.0, 0.0, 0.0, 1.0e-11, 0.0, 0.0, 0.0, 4.0e-10]
    gain: 1.25
    frames: 12
