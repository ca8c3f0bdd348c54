from daskscreen.cli.app import main

main()
