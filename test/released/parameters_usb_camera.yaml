/**/usb_camera:
  ros__parameters:
    device: "/dev/video0"
    width: 1280
    height: 720
    rate_hz: 30.0
    mjpg: true
    encoding: "mono8"
    loop: false
    calibration_file: ""
    camera_frame: ""
/**/detector:
  ros__parameters:
    target: ""
    target_scale: 1.0
    tag_family: ""
    tag_size: 0.0
    world_frame: "world"
    image_transport: "auto"
    autostart: true
    reliability: "auto"
    stale_after_s: 2.0
/**/camera_decomp:
  ros__parameters:
    child_frame: ""
    intrinsics: "auto"
    max_relative_sigma: 0.1
