"""The version of this release of twinbook, which the package's metadata also reads."""

VERSION = "0.1.0"
