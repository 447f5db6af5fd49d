"""This package holds the methods of `SpatialResults`, which its class body binds."""
