"""One view for several servers, through NATS JetStream. docs/reference/replication.md describes it.

Each server holds everything, in forms that merge in any order and any number of times (`ledger`, `registers`).
NATS carries and keeps copies, and decides nothing: whatever it lacks, a server writes again. Only `link`, `sync`
and `part` do I/O.
"""
