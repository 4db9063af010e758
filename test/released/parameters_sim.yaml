/**/sim_camera:
  ros__parameters:
    output: "images"
    seed: 0
    rate_hz: 30.0
    width: 1280
    height: 720
    target: ""
    target_scale: 1.0
    world_frame: "world"
    camera_frame: ""
    calibrated: false
    noise_px: 0.3
    outlier_share: 0.0
    blur_px: 0.8
    image_noise: 2.0
    skew_deg: 0.0
    k1: -0.1
    zoom: 1.0
    readout_s: 0.0
    fold_deg: 90.0
/**/camera_decomp:
  ros__parameters:
    intrinsics: "auto"
    delta_warn_deg: 0.5
    delta_error_deg: 2.0
