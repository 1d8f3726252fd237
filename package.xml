<?xml version="1.0"?>
<package format="3">
  <name>flexkin_ros</name>
  <version>0.1.0</version>
  <description>Estimates and compensates the deflection of compliant robots.</description>
  <maintainer email="maintainers@example.org">The flexkin_ros maintainers</maintainer>
  <license>Apache-2.0</license>
  <export><build_type>ament_python</build_type></export>
</package>
