"""`python -m assim` is the `assim` command."""

from assim.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
