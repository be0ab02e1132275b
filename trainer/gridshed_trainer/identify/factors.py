"""The released place of `DcGrid`."""

from gridshed_trainer.grid.dc_factors import DcGrid

__all__ = ["DcGrid"]
