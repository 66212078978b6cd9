"""The record of picks, sessions, drains and hosts' states, which docs/record.md describes."""
