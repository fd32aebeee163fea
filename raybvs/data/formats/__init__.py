"""One reader per format, each a :class:`raybvs.data.formats.source.Source`."""
