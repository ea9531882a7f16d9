"""Each C++ kernel's call and its pure-JAX twin."""
