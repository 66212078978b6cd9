"""ballastctl doctor: follows a login from end to end."""
