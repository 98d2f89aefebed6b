import gc
import sys

from smcstudy.app.cli import main

if __name__ == "__main__":
    status = main()
    gc.freeze()  # spares a last collection, which takes most of a second
    sys.exit(status)
