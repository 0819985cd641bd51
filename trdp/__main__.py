import sys

from trdp.cli.main import main

sys.exit(main())
