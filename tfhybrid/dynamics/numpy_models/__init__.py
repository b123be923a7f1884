"""Models written with NumPy, SciPy or compiled code: traced into TensorFlow, or called as is."""
