"""One reader per format, each a :class:`raybvs.readers.formats.opened.OpenedData`."""
