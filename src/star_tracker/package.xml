<?xml version="1.0"?>
<package format="3">
  <name>star_tracker</name>
  <version>0.1.0</version>
  <description>Star tracker and stellar gyro: mathematics, simulator and command line.</description>
  <maintainer email="maintainers@star-tracker.invalid">The star-tracker maintainers</maintainer>
  <license>Apache-2.0</license>

  <build_depend>python3-dev</build_depend>
  <exec_depend>python3-astropy</exec_depend>  <!-- brings pyerfa, which has no rosdep key -->
  <exec_depend>python3-matplotlib</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-opencv</exec_depend>
  <exec_depend>python3-pil</exec_depend>
  <exec_depend>python3-scipy</exec_depend>
  <exec_depend>python3-skimage</exec_depend>  <!-- brings tifffile, which has no rosdep key -->
  <!-- rawpy and pillow-heif, for raw and HEIF files, have no keys either and come from pip. -->
  <exec_depend>python3-tqdm</exec_depend>
  <exec_depend>python3-yaml</exec_depend>
  <test_depend>diagnostic_msgs</test_depend>
  <test_depend>python3-hypothesis</test_depend>
  <test_depend>python3-pytest</test_depend>
  <test_depend>rclpy</test_depend>
  <test_depend>star_tracker_msgs</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
