cmake_minimum_required(VERSION 3.20)
project(star_tracker_msgs)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(sensor_msgs REQUIRED)
find_package(std_msgs REQUIRED)

file(GLOB messages RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS msg/*.msg)
rosidl_generate_interfaces(${PROJECT_NAME} ${messages}
  DEPENDENCIES builtin_interfaces geometry_msgs sensor_msgs std_msgs)

if(BUILD_TESTING)
  find_package(ament_cmake_pytest REQUIRED)
  # The tests' shared set-up needs the other packages, and this one stands alone.
  get_filename_component(root ${CMAKE_CURRENT_SOURCE_DIR}/../.. ABSOLUTE)
  ament_add_pytest_test(released ${root}/test/${PROJECT_NAME} ENV PYTEST_ADDOPTS=--noconftest)
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
