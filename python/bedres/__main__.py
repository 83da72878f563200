from bedres.cli import main

main()
