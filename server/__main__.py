import sys

from ballast.server.main import main

sys.exit(main())
