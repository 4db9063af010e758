/**/camera_decomp:
  ros__parameters:
    input: "camera_info"
    world_frame: ""
    camera_frame: ""
    publish_tf: true
    invert_tf: false
    child_frame: ""
    tf_wait_s: 0.5
    intrinsics: "auto"
    rectified: false
    calibration_file: ""
    save_calibration_file: ""
    max_relative_sigma: 0.1
    delta_warn_deg: 0.5
    delta_error_deg: 2.0
    autostart: true
    reliability: "auto"
    stale_after_s: 2.0
