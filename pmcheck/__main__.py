"""`python -m pmcheck`."""

from pmcheck.cli import main

if __name__ == "__main__":
    main()
