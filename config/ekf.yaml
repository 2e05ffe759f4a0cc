# robot_localization's ekf_node, on the tracker's pose and bias-free rate. Run it in the tracker's
# namespace. docs/fusion.md says why each value is what it is.

/**/ekf_node:
  ros__parameters:
    frequency: 30.0
    two_d_mode: false
    publish_tf: true
    # These two follow star_identifier's `reference` and `body_frame`.
    odom_frame: icrs
    world_frame: icrs
    base_link_frame: base_link

    # Poses come a frame late.
    smooth_lagged_data: true
    history_length: 1.0
    reset_on_time_jump: true

    pose0: pose
    pose0_config: [false, false, false, true, true, true,
                   false, false, false, false, false, false,
                   false, false, false]
    pose0_queue_size: 10

    imu0: imu
    imu0_config: [false, false, false, false, false, false,
                  false, false, false, true, true, true,
                  false, false, false]
    imu0_queue_size: 50

    # Diagonals: position, angles, velocity, rates, acceleration.
    process_noise_covariance: [1.0e-9, 1.0e-9, 1.0e-9, 1.0e-10, 1.0e-10, 1.0e-10,
                               1.0e-9, 1.0e-9, 1.0e-9, 1.0e-6, 1.0e-6, 1.0e-6,
                               1.0e-9, 1.0e-9, 1.0e-9]
    initial_estimate_covariance: [1.0e-9, 1.0e-9, 1.0e-9, 1.0, 1.0, 1.0,
                                  1.0e-9, 1.0e-9, 1.0e-9, 1.0e-2, 1.0e-2, 1.0e-2,
                                  1.0e-9, 1.0e-9, 1.0e-9]
