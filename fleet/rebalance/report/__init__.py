"""Reports on scenarios, which are planned and checked here, and on the runs in a log."""

from ballast.fleet.rebalance.report.pages import write_html
from ballast.fleet.rebalance.report.sources import collect
from ballast.fleet.rebalance.report.texts import junit, markdown

__all__ = ["collect", "junit", "markdown", "write_html"]
