"""Runs the experiment."""

from .run import main

main()
