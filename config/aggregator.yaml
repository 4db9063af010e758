# For diagnostic_aggregator's aggregator_node. `contains` matches in any namespace.
/**:
  ros__parameters:
    path: Camera
    pose:
      type: diagnostic_aggregator/GenericAnalyzer
      path: Pose
      contains: ["camera_decomp: ", "localizer: "]
      timeout: 5.0
    images:
      type: diagnostic_aggregator/GenericAnalyzer
      path: Images
      contains: ["detector: ", "usb_camera: "]
      timeout: 5.0
