"""``python -m sb3_ttpo.zoo train|enjoy [the zoo's flags]``"""

import sys
from importlib import import_module

from sb3_ttpo.zoo import ALGO, register

COMMANDS = ("train", "enjoy")
USAGE = "usage: python -m sb3_ttpo.zoo {train,enjoy} [the zoo's flags]\nSee a command's flags with: train --help"


def main() -> None:
    command, *flags = sys.argv[1:] or [""]
    if command in ("-h", "--help"):
        print(USAGE)
        return
    if command not in COMMANDS:
        sys.exit(f"Expected train or enjoy first, not {command!r}.\n{USAGE}")
    try:
        register()
    except ModuleNotFoundError as error:
        sys.exit(str(error))
    # A later flag wins, so the user's own --algo or -f still counts. The zoo's default folder for enjoy holds its
    # pretrained agents, none of them ours.
    defaults = ["--algo", ALGO, *(["--folder", "logs"] if command == "enjoy" else [])]
    sys.argv[1:] = [*defaults, *flags]
    getattr(import_module(f"rl_zoo3.{command}"), command)()


if __name__ == "__main__":
    main()
