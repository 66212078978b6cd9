"""ballastctl: one thin module for each subcommand."""
