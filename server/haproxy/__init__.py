"""Answers HAProxy's agent checks with weights from policy values, and with drain and down states."""
