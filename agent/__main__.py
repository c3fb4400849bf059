"""`python -m sidecut.agent`, for where the `sidecut` script is not on the path."""

from .cli.main import main

if __name__ == "__main__":
    main()
