import sys

from ballast.agent.main import main

sys.exit(main())
