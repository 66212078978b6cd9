"""What several commands share.

The login client imports `errors`, `text`, `names`, `rcfile`, `config` and `settings`, so those stay clear
of `re`, `typing`, `dataclasses` and `enum`: each costs every login milliseconds.
"""

VERSION = "3.1.0"
