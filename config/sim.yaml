# Parameters for sim.launch.py, at their defaults. Copy, edit, and pass as params_file:=FILE.
# The /**/ makes a section hold in any namespace. decomp.yaml lists the rest of camera_decomp's.

/**/sim_camera:
  ros__parameters:
    # What to publish. matrices: the full P, in camera_info. (images, correspondences, matrices)
    output: "images"
    # Chooses the path and the noise. (0 to 2.14748e+09)
    seed: 0
    # Frames a second. (0.1 to 1000)
    rate_hz: 30.0
    # Of the image. The view is 71 degrees wide. (160 to 4096)
    width: 1280
    # Of the image. (120 to 4096)
    height: 720
    # Target file. Empty: the printed corner.
    target: ""
    # The printed ruler's measured length over its nominal one. (0.01 to 100)
    target_scale: 1.0
    # The name of the target's frame.
    world_frame: "world"
    # The images' optical frame. Empty: camera_optical_frame, under the namespace.
    camera_frame: ""
    # Publish the true lens on camera_info.
    calibrated: false
    # Noise on correspondences. (0 to 50)
    noise_px: 0.3
    # The share of correspondences that are wrong. (0 to 1)
    outlier_share: 0.0
    # Blur of images, as a sigma. (0 to 10)
    blur_px: 0.8
    # Noise on images, in grey levels. (0 to 100)
    image_noise: 2.0
    # Skew of the image axes. (-45 to 45)
    skew_deg: 0.0
    # Radial distortion. Matrices have none. (-0.5 to 0.5)
    k1: -0.1
    # Radial distortion, second term. (-0.5 to 0.5)
    k2: 0.0
    # Radial distortion, third term. (-0.5 to 0.5)
    k3: 0.0
    # Tangential distortion, first term. (-0.05 to 0.05)
    p1: 0.0
    # Tangential distortion, second term. (-0.05 to 0.05)
    p2: 0.0
    # Multiplies the focal length. (0.5 to 4)
    zoom: 1.0
    # A rolling shutter's time from top to bottom. (-0.2 to 0.2)
    readout_s: 0.0
    # Of each row. Motion in that time blurs it. (0 to 0.1)
    exposure_s: 0.0
    # The share of a good exposure's light. (0.001 to 4)
    light: 1.0
    # The share by which the light falls from left to right. (0 to 1)
    shading: 0.0
    # Of the grey levels. A webcam's is 2.2. (1 to 3)
    gamma: 1.0
    # The real angle between the target's walls. (60 to 120)
    fold_deg: 90.0
    # Multiplies the speed of the path. (0 to 10)
    speed: 1.0
    # Amplitude of the hand's tremor. (0 to 1)
    tremor_deg: 0.0
    # Sigma of each face's or tag's angle from the drawing. (0 to 10)
    part_turn_deg: 0.0
    # Sigma of its position. (0 to 0.1)
    part_shift_m: 0.0
    # Sigma of its bow. (0 to 0.01)
    part_bow_m: 0.0

/**/camera_decomp:
  ros__parameters:
    # auto: the calibration if there is one, else learned. per_frame: the paper alone. (auto,
    # learned, per_frame)
    intrinsics: "auto"
    # Skew that raises WARN, if also beyond 3 sigma. (0 to 90)
    delta_warn_deg: 0.5
    # Skew that raises ERROR, if also beyond 3 sigma. (0 to 90)
    delta_error_deg: 2.0
