"""A seven-bus case with one of each oddity; the comments in its file point them out."""

from pathlib import Path

ODDITIES = Path(__file__).with_name("oddities.m")
