"""One file per algorithm, behind :class:`raybvs.samplers.protocol.Sampler`."""
