"""Readers of file formats. Those of genotypes return :class:`opened.OpenedData`."""
