import sys

from foresee_bench.cli import main

sys.exit(main())
