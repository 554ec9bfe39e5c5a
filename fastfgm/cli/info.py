"""`fastfgm info`: what this installation will compute with."""

import platform
from importlib import metadata

import click
from fastfgm_kernels.cuda.device import Unavailable, devices

from ..dispatch import gpu_threshold
from ..settings import Settings, size_text
from ..version import __version__
from .device_check import check_device


@click.command()
@click.option(
    "--check", is_flag=True, help="Run each kernel on the GPU and the CPU, and time both."
)
def info(check: bool) -> None:
    """List versions, threads and devices."""
    settings, system = Settings.resolve(), f"{platform.system()} {platform.machine()}"
    print(f"fastfgm {__version__}, Python {platform.python_version()}, {system}")
    print(", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")))
    print(f"threads: {settings.threads}\nmemory limit: {size_text(settings.memory_limit)}")
    threshold = gpu_threshold()
    rule = "where it should repay itself" if threshold is None else f"from {threshold:g} cells"
    print(f"back end: {settings.backend}; auto takes a GPU {rule}")
    try:
        print(*(f"GPU: {device}" for device in devices()), sep="\n")
    except Unavailable as missing:
        print(f"GPU: none ({missing})")
    if check:
        check_device()
