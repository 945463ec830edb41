"""The release, for the package metadata and for output headers."""

VERSION = "0.2.0"
DATE = "2026-12-20"
