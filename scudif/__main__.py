from scudif.cli import main

main()
