"""Run metercast from a checkout, as `python cli.py fit --config ...` and the W&B sweeps do."""

import sys

from metercast.main import main

if __name__ == "__main__":
    sys.exit(main())
