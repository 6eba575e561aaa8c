from parpde.cli import main

main()
