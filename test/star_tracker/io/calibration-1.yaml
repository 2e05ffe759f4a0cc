image_width: 640
image_height: 480
camera_name: star_tracker
camera_matrix: {rows: 3, cols: 3, data: [2000.0, 0.0, 320.5, 0.0, 2000.0, 241.5, 0.0, 0.0, 1.0]}
distortion_model: plumb_bob
distortion_coefficients: {rows: 1, cols: 5, data: [-0.1, 0.0, 0.0, 0.0, 0.0]}
star_tracker:
  format_version: 1
  colour_response:
    coefficients: [-0.2, 0.3, -0.05, 0.0, 0.1, -0.6, 0.2, 0.0, 12.0, 0.0, 0.0, -0.4]
    scatter: [0.01, 0.02, 0.05]
    offset_sigma: [0.005, 0.005, 0.2]
