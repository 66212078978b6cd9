import sys

from ballast.client.main import main

sys.exit(main())
