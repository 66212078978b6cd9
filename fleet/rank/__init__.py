"""Ranks cloud providers, or their services, by a user's preferences, their SLAs and monitoring.

The pure core is `request` -> `ranking`, with `factors` and `rules`. It answers in the form of the INDIGO
ranker 0.6 (providers) or, through `services`, of 0.7. `server` offers it over HTTP.
"""
