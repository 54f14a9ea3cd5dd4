"""Scripts that measure the library. Run each from the repository's root, as `python -m experiments.NAME`."""

from pathlib import Path

# A script's name alone finds it, whichever of these folders it is in.
_FOLDERS = "paper", "examples", "benchmarks", "reliability/oracles", "reliability/problems"
__path__ += [str(Path(__file__).parent / folder) for folder in _FOLDERS]
