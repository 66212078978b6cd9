"""Answers HAProxy's agent checks with weights from policy values, and with drain and down states."""

from ballast.server.haproxy.part import check, prepare

__all__ = ["check", "prepare"]
