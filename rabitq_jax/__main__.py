"""`python -m rabitq_jax` is the `rabitq` command."""

import sys

from rabitq_jax.cli.main import main

sys.exit(main())
