"""All that exists for Ballast 2.5's sake: its agents' reports, its database flags and its differences."""
