"""`fastfgm info`: what this installation will compute with."""

import platform
from importlib import metadata

import click
from fastfgm_kernels.cuda.device import Unavailable, devices

from ..dispatch import gpu_threshold
from ..settings import Settings, size_text
from ..version import __version__


@click.command()
def info() -> None:
    """List versions, threads and devices."""
    settings, system = Settings.resolve(), f"{platform.system()} {platform.machine()}"
    print(f"fastfgm {__version__}, Python {platform.python_version()}, {system}")
    print(", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")))
    print(f"threads: {settings.threads}\nmemory limit: {size_text(settings.memory_limit)}")
    print(f"back end: {settings.backend}; auto takes a GPU from {gpu_threshold():g} cells")
    try:
        print(*(f"GPU: {device}" for device in devices()), sep="\n")
    except Unavailable as missing:
        print(f"GPU: none ({missing})")
