"""`python -m basinscope` runs the command."""

from basinscope.cli import main

if __name__ == "__main__":
    main()
