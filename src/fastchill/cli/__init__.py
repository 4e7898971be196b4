"""The ``fastchill`` command. Heavy imports wait until a subcommand runs."""
