"""`python -m jaxsd`."""

import sys

from jaxsd.cli.main import main

sys.exit(main())
