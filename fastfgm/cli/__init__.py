"""The `fastfgm` command. `command` starts it, and each subcommand has a file of its own."""

from .command import main

__all__ = ["main"]
