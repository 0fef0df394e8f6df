"""`python -m countzoo`."""

from countzoo.cli import main

main()
