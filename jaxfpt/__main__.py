"""`python -m jaxfpt`."""

from jaxfpt.cli.main import main

main()
