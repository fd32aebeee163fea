from raybvs.cli import main

main()
