image_width: 640
image_height: 480
camera_name: 'yes: [1] #'
camera_matrix:
  rows: 3
  cols: 3
  data: [611.5, 0.0, 315.5, 0.0, 590.5, 225.75, 0.0, 0.0, 1.0]
distortion_model: equidistant
distortion_coefficients:
  rows: 1
  cols: 4
  data: [-0.002, 0.038, -0.036, 0.006]
rectification_matrix:
  rows: 3
  cols: 3
  data: [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0]
projection_matrix:
  rows: 3
  cols: 4
  data: [611.5, 0.0, 315.5, 0.0, 0.0, 590.5, 225.75, 0.0, 0.0, 0.0, 1.0, 0.0]
