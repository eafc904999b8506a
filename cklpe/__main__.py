import sys

from cklpe.cli import main

sys.exit(main())
