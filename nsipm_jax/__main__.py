from ._command.main import main

main()
