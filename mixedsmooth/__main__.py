import sys

from mixedsmooth.cli import main

sys.exit(main())
