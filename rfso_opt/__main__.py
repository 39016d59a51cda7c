from rfso_opt.cli._main import main

main()
