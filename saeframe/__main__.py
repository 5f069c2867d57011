from saeframe.cli import main

raise SystemExit(main())
