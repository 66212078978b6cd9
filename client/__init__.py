"""ballast: asks for a host and connects to it. Programs use `pick`, which raises `NoHostError`."""

__all__ = ["NoHostError", "pick"]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ballast.client.api import pick
    from ballast.client.choice import NoHostError
else:

    def __getattr__(name):
        """Imports the API on first use, so that the command's start-up does not pay for it."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ballast.client import api

        return getattr(api, name)
