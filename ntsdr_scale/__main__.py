"""``python -m ntsdr_scale`` is ``ntsdr``."""

from ntsdr_scale.cli import main

if __name__ == "__main__":
    main()
