"""Makes `python -m flexkin_ros` the `flexkin` command."""

import sys

from flexkin_ros.cli.main import main

sys.exit(main())
