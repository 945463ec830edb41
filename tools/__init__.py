"""The executables: each parses its arguments, calls the library and reports."""

from swarpclip.cli.startup import stop_quietly_on_interrupt

stop_quietly_on_interrupt()
