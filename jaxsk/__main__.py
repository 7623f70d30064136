"""`python -m jaxsk`."""

from jaxsk.cli.app import main

main()
