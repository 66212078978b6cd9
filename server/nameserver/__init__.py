"""An authoritative name server for one delegated zone, in which each alias resolves to its best host."""
