import gc
import sys

from smcstudy.app.cli import main


def run() -> None:
    # Imports make a great many objects and no garbage, so collections can be rare.
    gc.set_threshold(100_000)
    status = main(owns_process=True)
    gc.freeze()  # spares a last collection, which takes most of a second
    sys.exit(status)


if __name__ == "__main__":
    run()
