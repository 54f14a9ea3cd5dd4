"""JAX's persistent cache, set up for kernels as small as these."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def keep_kernels(folder: str | os.PathLike[str]) -> None:
    """Turns on JAX's cache of compiled kernels in `folder`, so that later processes compile less.

    This is JAX's own setting, so it covers your kernels too. By itself JAX would keep only those that took a second to
    compile, which few of jaxtt's do. A process runs what it finds there: use a folder that only you can write to.

    Example:
        >>> jaxtt.keep_kernels("~/.cache/jaxtt")  # doctest: +SKIP
    """
    try:
        path = Path(folder).expanduser().absolute()
        path.mkdir(parents=True, exist_ok=True)
    except (TypeError, OSError) as error:
        raise ValueError(f"folder must be the path of a directory that can be made, not {folder!r}.") from error
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX reads the folder once, at its first compilation.
