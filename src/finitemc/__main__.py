"""``python -m finitemc``"""

from finitemc.cli import main

raise SystemExit(main())
