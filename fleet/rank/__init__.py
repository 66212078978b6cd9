"""Ranks cloud providers by a user's preferences, or else by their SLAs and monitoring.

The pure core is `request` -> `ranking`, with `factors` and `rules`. `server` offers it over HTTP.
"""
