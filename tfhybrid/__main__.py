"""`python -m tfhybrid`."""

from tfhybrid.cli import main

if __name__ == "__main__":
    main(prog_name="tfhybrid")
