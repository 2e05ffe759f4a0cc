# Every parameter of every node, at its default. docs/nodes.md describes the nodes.

/**/simulated_camera:
  ros__parameters:
    # a camera, layers, or both, as in wide, glare or array+protons
    scene: "tumble"
    # of the starting attitude and the noise (0 to 2.14748e+09)
    seed: 0
    # slow to rest in 16 s, or keep the speed (one of 'detumble', 'wander', 'steady')
    motion: "detumble"
    # starting speed; negative for one that suits the scene (-1 to 500)
    speed_deg_s: -1.0
    # more than 1 makes an array, on camera0/ and so on (1 to 4)
    cameras: 1
    # from frame to frame; 0 for the scene's (0 to 60)
    period_s: 0.0
    # rate of a MEMS gyro on imu/data_raw; 0 for none (0 to 2000)
    gyro_hz: 0.0
    # its noise, its bias, and the bias's drift in a second (each from 0 to 20)
    gyro_errors_deg_s: [0.05, 0.2, 0.0001]
    # the camera is blinded from the first time to the second (each from 0 to 1e+06)
    blind_s: [0.0, 0.0]
    # name of the camera's optical frame
    frame_id: "camera_optical_frame"
    # roll, pitch and yaw of the optical frame on the body (each from -360 to 360)
    mount_rpy_deg: [0.0, 0.0, 0.0]

/**/replay_camera:
  ros__parameters:
    # folder of frames, sequence in one file, or bag
    path: ""
    # the images to play, if a bag holds several
    topic: ""
    # from frame to frame; 0 for the files' times (0 to 1e+06)
    period_s: 0.0
    # the most by which real time is outrun (0.01 to 1e+06)
    speed: 1.0
    # ROS camera calibration YAML
    camera_file: ""
    # field of view across the width, to within 10%; 0 searches for it (0 to 360)
    fov_deg: 0.0
    # colour mosaic of a raw image; empty takes it from the source or the pixels (one of '', 'RGGB', 'BGGR', 'GRBG', 'GBRG', 'MONO')
    bayer: ""
    # of files' times that name none, such as +02:00; unknown refuses such files
    time_zone: "local"
    # exposure; 0 takes it from the source (0 to 3600)
    exposure_s: 0.0
    # rolling shutter's time from row to row; 0 takes it from the source (-0.01 to 0.01)
    line_delay_s: 0.0
    # the instant of the exposure that the source's stamps mark (one of 'start', 'middle', 'end',
    # 'readout')
    stamp_at: "middle"
    # added to the source's stamps; negative if they are late (-1e+10 to 1e+10)
    stamp_offset_s: 0.0
    # name of the camera's optical frame
    frame_id: "camera_optical_frame"

/**/v4l2_camera:
  ros__parameters:
    # the V4L2 capture device
    device: "/dev/video0"
    # the sensor's sub-device; empty to find it by the profile
    subdevice: ""
    # the kind of camera: a profile's name or a YAML file
    profile: "uvc"
    # ROS calibration YAML; empty if uncalibrated
    camera_file: ""
    # four-character code; empty for the best that is offered
    pixel_format: ""
    # width and height before window and binning; 0 for the profile's or the largest (each from 0
    # to 16384)
    size_px: [0, 0]
    # left, top, width and height of the part kept, before binning; 0 to reach the edge (each from
    # 0 to 16384)
    window_px: [0, 0, 0, 0]
    # pixels combined along each axis: 1, 2 or 4 (1 to 4)
    binning: 1
    # the longest, if automatic; 0 for the profile's (0 to 60)
    exposure_s: 0.0
    # a factor, or for UVC the device's own number; 0 for the profile's (0 to 65535)
    gain: 0.0
    # shorten the exposure when the sky is bright
    auto_exposure: false
    # from frame to frame; 0 for the profile's (0 to 60)
    period_s: 0.0
    # of a rolling shutter, per row read out; 0 for the profile's (0 to 0.001)
    line_delay_s: 0.0
    # added to every stamp; negative for a measured delay (-10 to 10)
    stamp_offset_s: 0.0
    # name of the camera's optical frame
    frame_id: "camera_optical_frame"

/**/image_stacker:
  ros__parameters:
    # how many; camera0 is the reference (2 to 4)
    cameras: 4
    # how an array's cameras are combined (one of 'sigma_clip', 'mean', 'median', 'min_max')
    stack_method: "sigma_clip"
    # an array's alignment: loaded if it exists, and saved
    alignment_file: ""
    # CSV star catalogue to use in place of Hipparcos
    catalogue: ""
    # field of view across the width, to within 10%; 0 searches for it (0 to 360)
    fov_deg: 0.0

/**/centroid_extractor:
  ros__parameters:
    # how spots are placed: profile fit, or plain or weighted centre of gravity (one of 'psf',
    # 'cog', 'weighted_cog')
    centroid_method: "psf"
    # how colour spots are measured: a fit of this profile, or McVittie's sums (one of 'gaussian',
    # 'lorentzian', 'moffat', 'arithmetic')
    colour_method: "gaussian"
    # matched-filter signal-to-noise ratio that makes a detection (3 to 100)
    threshold_snr: 5.0
    # the brightest detections that are kept (4 to 5000)
    max_stars: 300
    # map of the sensor's defects: loaded if it exists, and saved
    defects_file: ""
    # dark frame whose hot pixels start that map; it is not subtracted
    defects_dark_file: ""
    # not used here: the guide brings the stars
    catalogue: ""
    # longest wait for the last frame's guide, before the newest is used (0 to 600)
    guide_wait_s: 0.02
    # ROS camera calibration YAML
    camera_file: ""
    # dark frame of the same exposure and gain, to subtract
    dark_file: ""
    # field of view across the width, to within 10%; 0 searches for it (0 to 360)
    fov_deg: 0.0
    # exposure; 0 takes it from the source (0 to 3600)
    exposure_s: 0.0
    # rolling shutter's time from row to row; 0 takes it from the source (-0.01 to 0.01)
    line_delay_s: 0.0
    # colour mosaic of a raw image; empty takes it from the source or the pixels (one of '', 'RGGB', 'BGGR', 'GRBG', 'GBRG', 'MONO')
    bayer: ""
    # the instant of the exposure that the source's stamps mark (one of 'start', 'middle', 'end',
    # 'readout')
    stamp_at: "middle"
    # added to the source's stamps; negative if they are late (-1e+10 to 1e+10)
    stamp_offset_s: 0.0
    # calibration whose lens, spot and defects to start from, if it is not camera_file
    learned_file: ""
    # calibration to save the lens, spot and defects in, every minute and at shutdown
    save_calibration_file: ""

/**/chord_estimator:
  ros__parameters:
    # how the chord method averages its intersections (one of 'plain', 'weighted')
    chord_method: "plain"
    # longest wait for the last frame's guide, before the newest is used (0 to 600)
    guide_wait_s: 0.02

/**/stellar_gyro:
  ros__parameters:
    # not used here: the gyro needs no catalogue
    catalogue: ""
    # longest wait for the last frame's guide, before the newest is used (0 to 600)
    guide_wait_s: 0.02
    # longest wait for the previous estimator's rate; 0 does without it (0 to 600)
    hint_wait_s: 0.5

/**/attitude_filter:
  ros__parameters:
    # σ of one sample, if the IMU's messages do not state it (1e-06 to 10)
    gyro_noise_deg_s: 0.05
    # σ of the bias before any star is seen (1e-06 to 20)
    gyro_bias_deg_s: 1.0
    # σ of the bias's random walk over one second (0 to 1)
    gyro_drift_deg_s: 0.0001
    # σ of the gyro's scale and alignment errors, as a share of the rate (0 to 0.2)
    gyro_scale_error: 0.0005
    # sensor_msgs/Imu of the MEMS gyro
    imu_topic: "imu/data_raw"
    # roll, pitch and yaw of the IMU's axes on the body (each from -360 to 360)
    imu_rpy_deg: [0.0, 0.0, 0.0]
    # roll, pitch and yaw of the optical frame on the body (each from -360 to 360)
    mount_rpy_deg: [0.0, 0.0, 0.0]
    # name of the body's frame
    body_frame: "base_link"
    # the world frame and its name; enu needs the site (one of 'icrs', 'enu')
    reference: "icrs"
    # for a ground test: latitude and longitude in degrees, and height in m; zeros in space (each
    # from -500 to 50000)
    site: [0.0, 0.0, 0.0]
    # from the IERS; each second is 15″ of the Earth's rotation (-60 to 60)
    ut1_minus_utc_s: 0.0

/**/bag_recorder:
  ros__parameters:
    # new bag: a folder, or a file named .mcap or .db3; empty for none
    record: ""

/**/star_identifier:
  ros__parameters:
    # lost-in-space search: the triangle index, Zhao's voting, or none for unverified rates (one of
    # 'triangles', 'voting', 'none')
    identification_method: "triangles"
    # start from the last attitude before searching the whole sky
    tracking: true
    # CSV star catalogue to use in place of Hipparcos
    catalogue: ""
    # velocity relative to the Earth's centre along the ICRS axes, for aberration (each from -300
    # to 300)
    observer_velocity_km_s: [0.0, 0.0, 0.0]
    # for a ground test: latitude and longitude in degrees, and height in m; zeros in space (each
    # from -500 to 50000)
    site: [0.0, 0.0, 0.0]
    # from the IERS; each second is 15″ of the Earth's rotation (-60 to 60)
    ut1_minus_utc_s: 0.0
    # ROS camera calibration YAML
    camera_file: ""
    # calibration whose lens, spot and defects to start from, if it is not camera_file
    learned_file: ""
    # longest wait for the previous estimator's rate; 0 does without it (0 to 600)
    hint_wait_s: 0.5
    # roll, pitch and yaw of the optical frame on the body (each from -360 to 360)
    mount_rpy_deg: [0.0, 0.0, 0.0]
    # name of the body's frame
    body_frame: "base_link"
    # the world frame and its name; enu needs the site (one of 'icrs', 'enu')
    reference: "icrs"
