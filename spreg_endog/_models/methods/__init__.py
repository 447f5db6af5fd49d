"""The methods of `SpatialResults`, by job. Its class body binds them."""
