"""How subcommands reach the server."""

from ballast.server.remote import ask

__all__ = ["ask"]
