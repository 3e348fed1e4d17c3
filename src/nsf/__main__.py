"""`python -m nsf`."""

import sys

from nsf._cli import main

sys.exit(main())
