"""Scripts that measure the library. Run each from the repository's root, as `python -m experiments.NAME`."""
