"""The man pages. This file lets them ship as the package `ballast.man`."""
