image_width: 640
image_height: 480
camera_name: stereo/right
camera_matrix:
  rows: 3
  cols: 3
  data: [611.5, 0.0, 315.5, 0.0, 590.5, 225.75, 0.0, 0.0, 1.0]
distortion_model: rational_polynomial
distortion_coefficients:
  rows: 1
  cols: 8
  data: [-0.42, 0.34, 0.001, -0.002, 0.016, 0.1, 0.2, 1.0e-07]
rectification_matrix:
  rows: 3
  cols: 3
  data: [1.0, 0.0, 0.0, 0.0, 0.96, -0.28, 0.0, 0.28, 0.96]
projection_matrix:
  rows: 3
  cols: 4
  data: [500.0, 0.0, 320.0, -30.0, 0.0, 500.0, 240.0, 0.0, 0.0, 0.0, 1.0, 0.0]
