"""One reader per format, each a :class:`raybvs.data.formats.opened.OpenedData`."""
