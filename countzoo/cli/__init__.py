"""The command line: configs, runs, studies and their output folders."""

from countzoo.cli.commands import app, main

__all__ = ["app", "main"]
