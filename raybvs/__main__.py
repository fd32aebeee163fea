"""Makes `python -m raybvs` the same as the `raybvs` command."""

from raybvs.cli import main

main()
