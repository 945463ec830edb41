"""The executables: each parses its arguments, calls the library and reports."""
