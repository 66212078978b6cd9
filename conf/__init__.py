"""Example settings, policies and units. This file lets them ship as the package `ballast.conf`."""
