from epagent.cli import main

raise SystemExit(main())
