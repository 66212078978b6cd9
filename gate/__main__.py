import sys

from ballast.gate.main import main

sys.exit(main())
