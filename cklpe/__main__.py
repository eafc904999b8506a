"""The entry point of the `cklpe` command."""

import gc
import sys


def main() -> int:
    # Importing makes many objects and no garbage, and searching them takes a tenth of the start.
    gc.disable()
    from cklpe import cli

    gc.freeze()
    gc.enable()
    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
