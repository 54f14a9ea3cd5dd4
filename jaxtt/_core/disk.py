"""JAX's persistent cache, set up for kernels as small as these."""

import contextlib
import os
import time
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"  # The names of JAX's own files.
_CLOCK_SLACK = 2.0  # Seconds by which a file's time may lag the clock.


def keep_kernels(folder: str | os.PathLike[str]) -> None:
    """Turns on JAX's cache of compiled kernels in `folder`, so that later processes compile less.

    This is JAX's own setting, so it covers your kernels too. By itself JAX would keep only those that took a second to
    compile, which few of jaxtt's do. A process runs what it finds there: use a folder that only you can write to.
    Entries that were cut short or damaged are dropped, and compiled again.

    Examples:
        >>> jaxtt.keep_kernels("~/.cache/jaxtt")  # doctest: +SKIP
    """
    try:
        path = Path(folder).expanduser().absolute()
        path.mkdir(parents=True, exist_ok=True)
    except (TypeError, OSError) as error:
        raise ValueError(f"folder must be the path of a directory that can be made, not {folder!r}.") from error
    _drop_damaged(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX reads the folder once, at its first compilation.


def _drop_damaged(folder: Path) -> None:
    """JAX would warn of such an entry in every process, and never replace it. Only new entries are read."""
    from jax._src.compilation_cache import decompress_executable  # JAX has no public way to read one.

    stamp, now = folder / "jaxtt-checked", time.time()
    with contextlib.suppress(OSError):  # The folder may be read-only, or another process may be at it.
        checked = stamp.stat().st_mtime if stamp.exists() else 0
        for entry in (each for each in folder.glob(_ENTRIES) if each.stat().st_mtime >= checked):
            content = entry.read_bytes()
            try:
                decompress_executable(content)
            except Exception:  # Each compressor has an error of its own.
                entry.unlink()
        stamp.touch()
        os.utime(stamp, (now - _CLOCK_SLACK,) * 2)
