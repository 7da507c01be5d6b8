"""``python -m gpuloss``."""

from gpuloss.cli import main

if __name__ == "__main__":
    main()
