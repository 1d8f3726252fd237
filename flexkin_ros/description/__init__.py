"""Robot descriptions: URDF and YAML files in, checked frozen data out."""
