"""The page of `rebalance serve`. It shows recommendations and saves weights; it never migrates."""

from ballast.fleet.rebalance.web.desk import Desk
from ballast.fleet.rebalance.web.routes import make_page

__all__ = ["Desk", "make_page"]
