"""ballast-agent: samples this host and reports to the servers."""
