import sys

from llm_ttpo.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
