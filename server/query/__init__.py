"""The query port, on which clients ask and agents report."""
