from opftird.cli.main import main

main()
